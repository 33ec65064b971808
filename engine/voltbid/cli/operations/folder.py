"""The daemon's folder as the other commands open it, and the options that they share."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from voltbid.errors import InputError

if TYPE_CHECKING:
    import sqlite3

    from voltbid.daemon.state.store import Store

Folder = Annotated[
    Path, typer.Option("--out", metavar="DIR", envvar="VOLTBID_OUT", help="The daemon's folder.")
]
SiteName = Annotated[str, typer.Argument(metavar="SITE", help="A site's name, or its file.")]
SiteNames = Annotated[
    list[str] | None,
    typer.Argument(metavar="[SITE]...", help="Names or files. By default, every site."),
]


@contextmanager
def opened(folder: Path, to_write: bool = False) -> "Iterator[Store]":
    import sqlite3

    from voltbid.daemon.state.database import open_for_command
    from voltbid.daemon.state.store import Store
    from voltbid.errors import VoltbidError

    with closing(Store(open_for_command(folder, to_write))) as store:
        try:
            yield store
        except sqlite3.Error as error:
            raise VoltbidError(f"The database in {folder} failed: {error}.") from error


def find_site(store: "Store", text: str) -> "sqlite3.Row":
    from voltbid.settings import suggest
    from voltbid.site.file import read_site

    rows = store.sites()
    by_name = {row["name"]: row for row in rows}
    by_path = {row["path"]: row for row in rows}
    if row := by_name.get(text) or by_path.get(str(Path(text).resolve())):
        return row
    if Path(text).is_file() and (name := read_site(text).name) in by_name:
        return by_name[name]
    raise InputError(f"The daemon has no site {text!r}. {suggest(Path(text).stem, by_name)}")
