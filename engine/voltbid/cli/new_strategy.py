"""``voltbid new-strategy``."""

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
from voltbid.plugins.registry import Registry


def new_strategy(
    name: Annotated[str, typer.Argument(help="Such as evening-peak.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The package's folder. By default, NAME.")
    ] = None,
) -> None:
    """Write an installable strategy plugin, with its test."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise InputError(f"{name!r} cannot name a package. Use words and hyphens: evening-peak.")
    if name in Registry().registrations("strategies"):
        raise InputError(f"There is already a strategy named {name}. Choose another name.")
    folder = out or Path(name)
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use, and is left as it is. Name another with --out.")
    words = re.split("[-_]", name.lower())
    package, title = "_".join(("voltbid", *words, "plugin")), "".join(map(str.title, words))
    class_name = f"{title}Strategy" if keyword.iskeyword(title) or title in _IMPORTED else title
    targets = {
        "pyproject.toml": "pyproject.toml",
        "plugin.py": f"src/{package}/__init__.py",
        "strategy.py": f"src/{package}/strategy.py",
        "test.py": f"tests/test_{'_'.join(words)}.py",
    }
    templates = files("voltbid.plugins") / "scaffold"
    contents = {
        target: Template((templates / f"{source}.template").read_text("utf-8"))
        .substitute(name=name, package=package, class_name=class_name)
        .encode()
        for source, target in targets.items()
    }
    write_files(folder, contents)
    say(f"Wrote {folder}. Its strategy is in {folder / targets['strategy.py']}. Next:")
    say(f"  pip install -e {folder.resolve()}")
    say(f"  pytest {folder}")
    say(f"  voltbid backtest SITE --from DAY --to DAY --strategy {name} --out out")


# The names that the template imports, which its class must not hide.
_IMPORTED = ("Bid", "Context", "Iterator", "Settings", "Strategy")
