"""The ``voltbid`` program: the commands that plugins register, and the exit codes."""

import atexit
import gc
import inspect
import os
import sys
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Annotated

import typer

from voltbid.cli.display import complain, outlive_readers, say, warn
from voltbid.errors import InputError, VoltbidError
from voltbid.plugins.blame import authors_error, authors_line
from voltbid.plugins.registry import Registry
from voltbid.tables.findings import findings_to

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _show_version(is_asked: bool) -> None:
    if is_asked:
        say(f"Voltbid {version('voltbid')}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", callback=_show_version, is_eager=True, help="Print the version."
)


def _program(_: Annotated[bool, _VERSION] = False) -> None:
    """Bid a grid battery in wholesale electricity markets, and backtest the bids."""


def build_app(registry: Registry) -> typer.Typer:
    app = typer.Typer(
        callback=_program,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    groups = {"": app}
    commands = registry.load_all("commands")
    for name, function in commands.items():
        group, _, command = name.rpartition(" ")
        if group not in groups:
            members = [each.split()[-1] for each in commands if each.startswith(f"{group} ")]
            groups[group] = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
            app.add_typer(groups[group], name=group, help=f"One of: {', '.join(members)}.")
        summary = (inspect.getdoc(function) or "").partition("\n")[0]
        groups[group].command(command, short_help=summary)(function)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    # The matrices here are small, so BLAS threads only contend.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if arguments is None:
        _collect_less()
        outlive_readers()
    try:
        with findings_to(cache(lambda finding: warn(str(finding)))):
            build_app(Registry())(args=arguments, prog_name="voltbid")
    except VoltbidError as error:
        complain(f"Error: {error}")
        if place := authors_line(error):
            complain(f"It comes from {place}.")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        if os.environ.get("VOLTBID_TRACEBACK") or not (blamed := authors_error(error)):
            raise
        complain(f"Error: {blamed}\nSet VOLTBID_TRACEBACK=1 to see every call that led here.")
        sys.exit(1)


def _collect_less() -> None:
    """Libraries make objects by the hundred thousand as they load, and none is garbage."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Python would walk them all once more as it exits.
