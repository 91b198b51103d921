import os

# Several CPU devices, for the tests of sharding. JAX reads this when it starts.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# The commands that tests start must not fill the cache of whoever runs them.
os.environ["OTTOJAX_NO_CACHE"] = "1"

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process. Returns the status, standard output and standard error."""
    from ottojax.cli import main

    def run(*args, columns=160):
        monkeypatch.setattr("sys.argv", ["ottojax", *map(str, args)])
        monkeypatch.setenv("COLUMNS", str(columns))
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code or 0, *capsys.readouterr())

    return run
