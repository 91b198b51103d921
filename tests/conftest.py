import compileall
import functools
import gc
import os
import threading

# Several CPU devices, for the tests of sharding. JAX reads this when it starts.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# Each worker has one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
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


# Tracing and compiling are nearly all of the tests' time. They leave millions of objects alive, which Python
# would search for garbage again and again, and JAX would copy pytest's deep stack into every operation.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
# These are optimised as a user's code is: they hold its last digits, or mostly run. The others are not.
OPTIMISED = (
    "engines.test_optimum",
    "engines.test_edges",
    "machines.test_optimised",
    "control",
    "figures.test_cycles",
    "figures.test_run",
    "grids.test_cluster",
    "grids.test_interruption",
    "dynamics.test_models",
)


def is_optimised(module):
    return module.__name__.removeprefix("tests.").startswith(OPTIMISED)


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist then hands out the files in the order below
    # Where Python is told to write no bytecode, each process that a test starts would compile the package.
    compileall.compile_dir(config.rootpath / "ottojax", quiet=2)


def pytest_sessionfinish():
    gc.freeze()  # or pytest would search everything for garbage five more times


@pytest.hookimpl(tryfirst=True)  # before tests are chosen by their marks
def pytest_collection_modifyitems(items):
    """The optimised files stand together. The machines' long ones follow, so that none is left to the end."""
    for item in items:
        if item.module.__name__ == "tests.figures.test_run" and "run" in item.fixturenames:
            item.add_marker(pytest.mark.slow)  # the first of these to run waits for the whole gallery
    items.sort(key=lambda item: (not is_optimised(item.module), "machines" not in item.module.__name__))


WAS_OPTIMISED = pytest.StashKey[bool]()


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(request):
    from jax._src import compiler  # JAX has no public default for these options
    from jax._src.interpreters import mlir

    from ottojax.compiler import options

    # The two kinds of program differ in their last bits, so no file may reuse those of the other kind.
    optimised, stash = is_optimised(request.module), request.config.stash
    if stash.get(WAS_OPTIMISED, optimised) != optimised:
        jax.clear_caches()
    stash[WAS_OPTIMISED] = optimised

    # Each worker has one core, so code is generated in one part.
    added = options.known(({} if optimised else options.QUICK) | {"xla_cpu_parallel_codegen_split_count": 1})
    original = compiler.get_compile_options

    def with_options(*args, env_options_overrides=None, **named):
        return original(*args, env_options_overrides=(env_options_overrides or {}) | added, **named)

    # A new MLIR context is a third of the cost of a tiny program, and the tests compile thousands of those.
    context_for = functools.cache(lambda thread, new=mlir.make_ir_context: new())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mlir, "make_ir_context", lambda: context_for(threading.get_ident()))
        patch.setattr(compiler, "get_compile_options", with_options)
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
