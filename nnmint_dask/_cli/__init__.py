"""The `nnmint` command. Its modules import the rest of the package only once a command runs."""

from importlib import import_module

import click

from nnmint_dask._errors import NnmintError, OptionError
from nnmint_dask._spelling import speaking_as
from nnmint_dask._version import __version__
from nnmint_dask._warnings import collecting, merged

# Each command's module, in the order of the help.
_COMMANDS = {
    **dict.fromkeys(("reconcile", "aggregate", "submit"), "jobs"),
    **dict.fromkeys(("inspect", "verify", "evaluate", "report", "compare"), "review"),
    "generate": "generate",
    "compile": "compile",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(import_module(f"{__name__}.{_COMMANDS[cmd_name]}"), cmd_name)

    def invoke(self, ctx: click.Context) -> None:
        """Run a command, and print the warnings that it has not taken into its own output."""
        failure = None
        with collecting() as noticed, speaking_as("command"):
            try:
                super().invoke(ctx)
            except BrokenPipeError:
                raise  # click ends quietly when a pager closes
            except (NnmintError, OSError) as error:
                failure = error
        for warning in merged(noticed):
            click.echo(f"warning: {warning}", err=True)
        if failure:
            click.echo(f"error: {failure}", err=True)
            ctx.exit(2 if isinstance(failure, OptionError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="nnmint")
def main() -> None:
    """Make forecasts add up, exactly and without going negative."""
