"""The commands that write a plugin package to start from."""

import keyword
import re
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from voltbid.cli.display import say
from voltbid.errors import InputError
from voltbid.output import write_files
from voltbid.plugins.registry import Kind, Registry

_Folder = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The package's folder. By default, NAME.")
]


def new_strategy(
    name: Annotated[str, typer.Argument(help="Such as evening-peak.")], out: _Folder = None
) -> None:
    """Write an installable strategy plugin, with its test."""
    _write_package("strategies", "strategy", name, out or Path(name))


def new_forecaster(
    name: Annotated[str, typer.Argument(help="Such as fading-days.")], out: _Folder = None
) -> None:
    """Write an installable forecaster plugin, with its test."""
    _write_package("forecasters", "forecaster", name, out or Path(name))


def _write_package(kind: Kind, module: str, name: str, folder: Path) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise InputError(f"{name!r} cannot name a package. Use words and hyphens: evening-peak.")
    if name in Registry().registrations(kind):
        raise InputError(f"There is already a {module} named {name}. Choose another name.")
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use, and is left as it is. Name another with --out.")
    words = re.split("[-_]", name.lower())
    package, title = "_".join(("voltbid", *words, "plugin")), "".join(map(str.title, words))
    code = f"src/{package}/{module}.py"
    sources = {
        "pyproject.toml": "pyproject.toml",
        f"src/{package}/__init__.py": "plugin.py",
        code: f"{module}.py",
        f"tests/test_{'_'.join(words)}.py": f"test_{module}.py",
    }
    scaffold = files("voltbid.plugins") / "scaffold"
    texts = {path: (scaffold / f"{s}.template").read_text("utf-8") for path, s in sources.items()}
    is_taken = keyword.iskeyword(title) or re.search(rf"import .*\b{title}\b", texts[code])
    class_name = title + module.title() * bool(is_taken)
    fields = {"name": name, "package": package, "class_name": class_name}
    fields |= {"kind": kind, "module": module}
    write_files(
        folder, {path: Template(t).substitute(fields).encode() for path, t in texts.items()}
    )
    say(f"Wrote {folder}. Its {module} is in {folder / code}. Next:")
    say(f"  pip install -e {folder.resolve()}")
    say(f"  pytest {folder}")
    say(f"  voltbid backtest SITE --from DAY --to DAY --{module} {name} --out out")
