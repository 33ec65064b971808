"""``voltbid backup``: a copy of the daemon's folder, on which a daemon can be started."""

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from voltbid.daemon.state.backups import copy_database
from voltbid.daemon.state.database import DATABASE_NAME, open_as_it_is
from voltbid.daemon.state.store import Store
from voltbid.errors import InputError, VoltbidError


def back_up(folder: Path, target: Path, now: int) -> int:
    """The copy appears whole or not at all. Returns how many files it has beside the database."""
    target = target.resolve()
    if target.is_relative_to(folder.resolve()):
        raise InputError(f"{target} is within the daemon's folder. Choose a folder outside it.")
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        raise InputError(f"{target} exists already. Name a new folder.")
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    with closing(Store(open_as_it_is(folder))) as store:
        try:
            partial.mkdir(parents=True)
            # First, so that the files are never older than the database that names them.
            copy_database(store, partial / DATABASE_NAME, now)
            sites = [path for path in folder.iterdir() if path.is_dir() and path.name[0] != "."]
            count = sum(_copy_folder(path, partial / path.name) for path in sites)
            os.sync()
            partial.rename(target)
        except (OSError, sqlite3.Error) as error:
            raise VoltbidError(
                f"The backup to {target} failed: {error}. Nothing is changed."
            ) from error
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    return count


def _copy_folder(source: Path, target: Path) -> int:
    count = 0
    for place, _, names in os.walk(source):
        (copy := target / Path(place).relative_to(source)).mkdir(exist_ok=True)
        for name in names:
            # An uploader, or the daemon, may take a file away meanwhile.
            with suppress(FileNotFoundError):
                shutil.copy2(Path(place, name), copy / name)
                count += 1
    return count
