"""Writing files so that a reader never meets half of one, and users' text stays text."""

import os
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

from voltbid.errors import InputError


def write_files(folder: Path, files: Mapping[str, bytes]) -> list[Path]:
    """Write several files, so that none appears until all are safely on disk.

    Args:
        folder: Where to write. It is made if need be.
        files: The content of each file, by its path within the folder.

    Returns:
        The paths that were written.
    """
    staged: dict[Path, Path] = {}
    try:
        for name, content in files.items():
            target = folder / name
            if not target.resolve().is_relative_to(folder.resolve()):
                raise ValueError(f"the file name {name!r} leads out of {folder}")
            if target.is_dir():
                raise InputError(f"{target} is a folder. Name a file, or move the folder away.")
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target] = target.with_name(f".{target.name}.partial")
            with staged[target].open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for target, partial in staged.items():
            partial.replace(target)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose a folder you can write to."
        ) from error
    finally:
        for partial in staged.values():
            partial.unlink(missing_ok=True)
    return list(staged)


def safe_file_name(text: str) -> str:
    """``text`` as one harmless path component. Different texts give different names."""
    name = quote(text, safe="")
    return f"%2E{name[1:]}" if name.startswith(".") else name


def safe_csv_text(text: str) -> str:
    """``text`` with a leading apostrophe where a spreadsheet would run it as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r", "'")) else text
