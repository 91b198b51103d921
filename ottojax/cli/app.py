"""The list of commands. Each is the function of its name in the module of its name."""

from importlib import import_module
from typing import Annotated

import typer

from ottojax._version import __version__
from ottojax.cli.cache import keeping_programs

COMMANDS = ("figures", "optimize", "sweep", "compare", "simulate", "example", "check")

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ottojax {__version__}")
        raise typer.Exit


@app.callback()
def root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
    no_cache: Annotated[
        bool,
        typer.Option("--no-cache", envvar="OTTOJAX_NO_CACHE", help="Keep no compiled programs between runs."),
    ] = False,
) -> None:
    """Optimise quantum Otto engines, and find the fastest one for a device.

    \b
    Example:
      ottojax optimize four-stroke --s 1 --kappa 0.1
    """
    if not no_cache:
        context.with_resource(keeping_programs())


for _name in COMMANDS:
    app.command(_name)(getattr(import_module(f"ottojax.cli.{_name}"), _name))
