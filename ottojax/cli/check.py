"""`ottojax check`."""

import platform
from typing import Annotated

import typer

from ottojax._version import __version__
from ottojax.cli.console import say, show_table


def check(
    device: Annotated[
        str | None, typer.Option(metavar="NAME", help="Such as gpu or gpu:1. By default, JAX's own choice.")
    ] = None,
    only: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Run only these cases, like four-stroke,driven.")
    ] = None,
) -> None:
    """Check a GPU against the CPU, and time both.

    Four-stroke, on-off and one machine of each kind run on the device in float64 and float32, and on the CPU
    in float64. The cases named "eager" are called outside jit. That takes a few minutes, mostly to compile.
    The exit status is 1 if any of them differ.

    \b
    Examples:
      ottojax check
      ottojax check --device gpu:1 --only four-stroke,on-off
    """
    import jax

    from ottojax.arguments.checks import choose
    from ottojax.grids.check.cases import CASES
    from ottojax.grids.check.comparison import compare, device_named
    from ottojax.progress import bar

    names = list(CASES) if only is None else [choose("only", name.strip(), CASES) for name in only.split(",")]
    chosen, table, faults = device_named(device), [], 0
    with bar("Checking", 0, len(names), True, "cases") as advance:
        for name in names:
            for row in compare(CASES[name], chosen):
                errors = f"{row.difference:.0e}", f"{row.tolerance:.0e}"
                times = (f"{1e3 * seconds:.3g}" for seconds in (row.seconds, row.cpu_seconds))
                table.append([name, f"{CASES[name].points:,}", row.dtype, *errors, *times, row.fault or "ok"])
                faults += bool(row.fault)
            advance()

    kind, place = chosen.device_kind, chosen.platform  # type: ignore[attr-defined]
    say(f"ottojax {__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    say(f"Device: {chosen} ({kind})")
    show_table(
        ["Case", "Points", "Type", "Difference", "Allowed", "Device, ms", "CPU float64, ms", "Result"], table
    )
    say(f"{faults} of {len(table)} runs differ or failed." if faults else f"All {len(table)} runs agree.")
    if place == "cpu":
        say("This device is a CPU, so nothing was run on a GPU.")
    if faults:
        raise typer.Exit(1)
