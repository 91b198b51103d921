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


# Compiling is nearly all of the tests' time. These run the code that users get, and the others run it
# unoptimised. A search is mostly running, and the options have tests of their own.
OPTIMISED = ("engines", "control", "test_docs", "figures.test_cycles", "compiler.test_options")


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(request):
    from jax._src import compiler

    from ottojax.compiler import options

    quick, original = options.known(options.QUICK), compiler.get_compile_options

    def with_quick(*args, env_options_overrides=None, **named):
        return original(*args, env_options_overrides=(env_options_overrides or {}) | quick, **named)

    with pytest.MonkeyPatch.context() as patch:
        if not request.module.__name__.removeprefix("tests.").startswith(OPTIMISED):
            patch.setattr(compiler, "get_compile_options", with_quick)
        yield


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
