"""The public array functions, as the cases of a test."""

import pytest

from scripts.array_functions import FUNCTIONS

# A name with a space is a further case of its function, such as another equation or another engine.
FUNCTION_NAMES = [pytest.param(name, marks=pytest.mark.slow if " " in name else []) for name in FUNCTIONS]
