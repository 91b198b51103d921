import jax
import pytest


@pytest.fixture
def as_a_user():
    """For a test whose own arithmetic mixes real and complex arrays."""
    with jax.numpy_dtype_promotion("standard"):
        yield
