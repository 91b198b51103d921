"""The command line: parses, calls, prints. JAX is imported inside the commands, so help is instant."""

from ottojax.cli.interrupts import exit_on_ctrl_c


def main() -> None:
    """Run `ottojax`. Bad input ends in one message and status 2, Ctrl-C in status 130."""
    with exit_on_ctrl_c():  # before the imports, since Ctrl-C can come during one
        from ottojax.cli.app import app
        from ottojax.cli.console import fail

        try:
            app(prog_name="ottojax")
        except (ValueError, OSError, MemoryError) as error:
            fail(error)
