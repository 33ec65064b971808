"""Writes the manual's reference pages from the code. Run it with ``make reference``."""

import ast
import importlib
import inspect
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from datetime import date, datetime, time
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from voltbid import MarketRules, Settings, Site
from voltbid.cli.main import build_app
from voltbid.data import DataSource, TableOptions
from voltbid.plugins.registry import Kind, Registry
from voltbid.site.data_source import FeatureSource

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
PUBLIC_MODULES = {
    "voltbid": "Running forecasts, bids and backtests, and writing any kind of plugin.",
    "voltbid.modelling": "Pyomo building blocks, and the call to the solver.",
    "voltbid.data": "Reading files, and writing price readers.",
    "voltbid.delivery": "Writing a delivery to an operator's service, and its mock.",
    "voltbid.cli": "Writing commands.",
    "voltbid.report": "Writing reports.",
    "voltbid.testing": "Checking that a strategy conforms.",
}
# The tables whose further keys belong to the plugin that they name.
_PLUGIN_TABLES: dict[str, Kind] = {
    "strategy": "strategies",
    "forecast": "forecasters",
    "daemon.alerts": "alert_channels",
    "daemon.delivery": "deliveries",
}
_TYPES = {
    bool: "true or false",
    int: "whole number",
    float: "number",
    str: "text",
    Path: "path",
    date: "date",
    datetime: "date and time",
    time: "time of day",
    DataSource: "[data entry](#data-entries)",
    FeatureSource: "[data entry](#data-entries)",
}
_KEY_HEADER = ("Key", "Type", "Default", "Meaning")
_NOTICE = "<!-- Made from the code by `make reference`. Change the docstrings, not this file. -->"


def pages() -> dict[str, str]:
    """Each page's text, by file name."""
    registry = Registry()
    parts = {
        "commands.md": _commands(registry),
        "site-keys.md": _site_keys(registry),
        "python-api.md": _python_api(),
    }
    return {name: "\n\n".join([_NOTICE, *blocks]) + "\n" for name, blocks in parts.items()}


def _commands(registry: Registry) -> Iterator[str]:
    yield "# Commands"
    yield (
        "Every command exits with 0 when it is done, with 2 on bad input, and with 1 on any other "
        "failure. Days are local market days, written as `2025-06-30`. Add `--help` to a command "
        "to see its part of this page."
    )
    root: Any = typer.main.get_command(build_app(registry))
    commands = dict(_leaves("voltbid", root))
    yield _table(
        ("Command", "What it does"),
        (
            (f"[`{name}`](#{name.replace(' ', '-')})", _prose(each.help.split("\n\n")[0]))
            for name, each in commands.items()
        ),
    )
    for name, command in commands.items():
        yield f"## `{name}`"
        yield from map(_prose, command.help.split("\n\n"))
        if command.params:
            rows = (_option(each, typer.Context(command)) for each in command.params)
            yield _table(("Argument or option", "Default", "Meaning"), rows)


def _leaves(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(command, "commands"):
        yield name, command
    for word, member in sorted(getattr(command, "commands", {}).items()):
        yield from _leaves(f"{name} {word}", member)


def _option(option: Any, context: typer.Context) -> tuple[str, str, str]:
    label = option.get_help_record(context)[0].replace(" range>", ">")
    if option.param_type_name == "argument":
        label = label.split()[0]
    default = (
        "" if option.default is False or option.default in (None, "") else f"`{option.default}`"
    )
    return f"`{label}`", "required" if option.required else default, _prose(option.help or "")


def _site_keys(registry: Registry) -> Iterator[str]:
    yield "# Site keys"
    yield (
        "This page lists every key of a [site file](../site-file.md). A key's name ends in its "
        "unit, such as `_mw`, `_mwh` or `_s` for seconds. Money is in the market's currency, and "
        "shares, efficiencies and states of charge are fractions from 0 to 1. A key with no "
        "default may be left out. Write a table with double brackets once for each item."
    )
    yield "## Top level"
    yield _keys(_fields(Site))
    for key, field in _fields(Site).items():
        if key == "market":
            yield from _market(registry)
        else:
            yield from _section(key, field, registry, "##")
    yield "## Data entries"
    yield (
        'A data entry is a path, such as `"prices/*.csv"`, or a table with these keys. '
        "[Data files](../prices.md) explains how they are read."
    )
    yield _keys(_fields(FeatureSource) | _fields(TableOptions))


def _section(path: str, field: FieldInfo, registry: Registry, level: str) -> Iterator[str]:
    """The table that ``field`` holds, if it holds one, and then the tables within that."""
    if not (models := list(_models_in(field.annotation))):
        return
    containers = {get_origin(each) for each in (field.annotation, *get_args(field.annotation))}
    path += ".NAME" * (dict in containers)
    yield f"{level} `[[{path}]]`" if tuple in containers else f"{level} `[{path}]`"
    if path not in _PLUGIN_TABLES:
        yield _prose(field.description or "")
        for model in models:
            if len(models) > 1:
                yield f"**{model.__name__}.** {_prose(model.__doc__ or '')}"
            yield from _model(path, _fields(model), registry, "####" if level != "##" else "###")
        return
    yield f"{_prose(field.description or '')} Each `name` has options of its own."
    for name, plugin in sorted(registry.load_all(_PLUGIN_TABLES[path]).items()):
        yield f"{level}# `{name}`"
        yield from _model(path, _fields(plugin.Options), registry, "####")


def _model(
    path: str, fields: Mapping[str, FieldInfo], registry: Registry, level: str
) -> Iterator[str]:
    yield _keys(fields) if fields else "It has no options."
    for key, field in fields.items():
        yield from _section(f"{path}.{key}", field, registry, level)


def _market(registry: Registry) -> Iterator[str]:
    common, markets = _fields(MarketRules), sorted(registry.load_all("markets").items())
    yield "## `[market]`"
    yield (
        f"`name` is one of {', '.join(f'`{name}`' for name, _ in markets)}. Every market takes the "
        "keys below. A default here applies unless the market "
        "[has one of its own](#each-markets-own-defaults)."
    )
    yield from _model("market", common, registry, "###")
    yield "### Each market's own defaults"
    yield "[Markets](../markets.md) says which are confirmed, and covers products and auctions."
    yield _table(("Market", "Defaults"), (_own_defaults(*each) for each in markets))
    for name, market in markets:
        if own := {k: f for k, f in _fields(market.Options).items() if k not in common}:
            yield f"### Further keys of `{name}`"
            yield from _model("market", own, registry, "####")


def _own_defaults(name: str, market: Any) -> tuple[str, str]:
    fields, common = _fields(market.Options), _fields(MarketRules)
    values = {k: fields[k].default for k in common if fields[k].default != common[k].default}
    own = {k: v for k, v in (values | market.defaults).items() if not isinstance(v, tuple | list)}
    return f"`{name}`", ", ".join(f"`{key} = {_toml(value)}`" for key, value in own.items())


def _keys(fields: Mapping[str, FieldInfo]) -> str:
    return _table(
        _KEY_HEADER,
        (
            (f"`{f.alias or key}`", _type(f.annotation), _default(f), _prose(f.description or ""))
            for key, f in fields.items()
        ),
    )


@cache
def _fields(model: type[BaseModel]) -> dict[str, FieldInfo]:
    """Each described by the docstring under it. Pydantic could do that, but on every start."""
    fields = {key: copy(field) for key, field in model.model_fields.items()}
    for kind in (each for each in reversed(model.__mro__) if issubclass(each, Settings)):
        [definition] = ast.parse(inspect.getsource(kind)).body
        for pair in pairwise(definition.body):
            match pair:
                case ast.AnnAssign(ast.Name(key)), ast.Expr(ast.Constant(str(text))) if (
                    key in fields
                ):
                    fields[key].description = inspect.cleandoc(text)
    return fields


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    is_model = inspect.isclass(annotation) and issubclass(annotation, BaseModel)
    if is_model and not issubclass(annotation, DataSource):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _type(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type(arguments[0])
    if origin is Literal:
        return ", ".join(f"`{json.dumps(each)}`" for each in arguments)
    if origin in (Union, UnionType):
        return " or ".join(_type(each) for each in arguments if each is not NoneType)
    if origin is tuple and arguments[0] is FeatureSource:
        return f"{_TYPES[FeatureSource]}, or a list of them"
    if origin in (tuple, list):
        return "list"
    return _TYPES.get(annotation, "table")


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or value in ((), {}, date.min) or isinstance(value, BaseModel):
        return ""
    return f"`{_toml(value)}`"


def _toml(value: Any) -> str:
    if isinstance(value, BaseModel | Mapping):
        return f"{{ {', '.join(f'{key} = {_toml(each)}' for key, each in dict(value).items())} }}"
    if isinstance(value, time):
        return f'"{value:%R}"'
    return f"{value:.12g}" if isinstance(value, float) else json.dumps(to_jsonable_python(value))


def _python_api() -> Iterator[str]:
    yield "# Python API"
    yield (
        "The names on this page keep working from release to release. Everything else, including "
        "the three packages of built-in plugins, may change unless its own page says otherwise. "
        "Instants are whole UTC seconds, positive MW goes to the grid, and money is in the "
        "market's currency. The built manual shows each docstring here, and `help()` shows the "
        "same in Python."
    )
    for module, purpose in PUBLIC_MODULES.items():
        names = sorted(importlib.import_module(module).__all__, key=str.lower)
        yield f"## `{module}`"
        yield f"{purpose} It has {', '.join(f'`{name}`' for name in names)}."


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in lines)


def _prose(docstring: str) -> str:
    return re.sub(r"\s+", " ", docstring.replace("``", "`")).strip()


if __name__ == "__main__":
    for name, text in pages().items():
        (FOLDER / name).write_text(text, "utf-8")
