"""What a program written against Voltbid can depend on, as data.

Run it at a release to record that release: ``python tests/release_surface.py > surface.json``.
"""

import dataclasses
import importlib
import inspect
import json
import tempfile
from importlib.metadata import entry_points
from pathlib import Path
from typing import get_args

import typer
from pydantic import BaseModel

from voltbid import Site, backtest
from voltbid.cli.main import build_app
from voltbid.plugins import hooks
from voltbid.plugins.registry import Kind, Registry
from voltbid.testing import synthetic_desk

MODULES = ["voltbid", *(f"voltbid.{n}" for n in ("cli", "data", "modelling", "report", "testing"))]
DOCUMENTED_NAMES = {
    "voltbid.cli.main": ["main"],
    "voltbid_strategies.reference_points.planning": ["plan", "Plan"],
    "voltbid_strategies.soc_policy.analytic": ["marginal_values", "target_value"],
    "voltbid_strategies.soc_policy.distributions": ["Distributions"],
}


def surface():
    """Names that must remain, and the parameters of each callable."""
    names, calls = set(), {}
    listed = {name: importlib.import_module(name).__all__ for name in MODULES}
    for module, members in (listed | DOCUMENTED_NAMES).items():
        for member in members:
            value = getattr(importlib.import_module(module), member)
            _describe(f"{module}.{member}", value, names, calls)
    names |= {f"hook {n}" for n, f in inspect.getmembers(hooks) if hasattr(f, "voltbid_spec")}
    names |= {f"entry point {e.value}" for e in entry_points(group="voltbid") if e.load()}
    names |= {*_keys("site key ", Site), *_plugins(), *_outputs()}
    names |= set(_flags("voltbid", typer.main.get_command(build_app(Registry()))))
    return {"names": sorted(names), "calls": calls}


def broken_calls(released, current):
    """Each way in which a call that the release accepted could now fail or change its meaning."""
    for name, before in released.items():
        now = current.get(name, [])
        positional = [[p[0] for p in each if p[1] == "positional"] for each in (before, now)]
        if positional[1][: len(positional[0])] != positional[0]:
            yield f"{name}: its positional parameters changed"
        for parameter in {p[0] for p in before} - {p[0] for p in now}:
            yield f"{name}: {parameter} is gone"
        for parameter in {p[0] for p in now if p[2]} - {p[0] for p in before if p[2]}:
            yield f"{name}: {parameter} is now required"


def json_keys(prefix, value):
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield f"{prefix}{key}"
        yield from json_keys(f"{prefix}{key}.", inner)
    for inner in value if isinstance(value, list) else ():
        yield from json_keys(prefix, inner)


def _describe(path, value, names, calls):
    names.add(path)
    if inspect.isfunction(value) or inspect.ismethod(value):
        calls[path] = _parameters(value)
    if not (inspect.isclass(value) and value.__module__.startswith("voltbid")):
        return
    if not issubclass(value, BaseException | BaseModel):
        calls[path] = _parameters(value)
    if issubclass(value, tuple):
        # Programs unpack these, so one more field would break them.
        names.add(f"{path} has the fields {', '.join(value._fields)}")
    own = [each for each in value.__mro__ if each.__module__.startswith("voltbid")]
    members = {name for each in own for name in (*vars(each), *inspect.get_annotations(each))}
    if dataclasses.is_dataclass(value):
        members |= {field.name for field in dataclasses.fields(value)}
    for member in members:
        if not member.startswith(("_", "model_")):
            _describe(f"{path}.{member}", _function_or_none(value, member), names, calls)


def _function_or_none(owner, member):
    value = getattr(owner, member, None)
    return None if inspect.isclass(value) else value


def _parameters(function):
    return [
        [
            p.name,
            "positional" if p.kind <= p.POSITIONAL_OR_KEYWORD else p.kind.name.lower(),
            p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD),
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def _keys(prefix, annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield f"{prefix}{name}"
            yield from _keys(f"{prefix}{name}.", field.annotation)
    for argument in get_args(annotation):
        yield from _keys(prefix, argument)


def _plugins():
    for kind in get_args(Kind):
        for name, plugin in Registry().load_all(kind).items():
            yield f"{kind} {name}"
            yield from _keys(f"{kind} {name} key ", getattr(plugin, "Options", None))


def _flags(path, command):
    for position, parameter in enumerate(p for p in command.params if p.opts[0][0] != "-"):
        yield f"{path} argument {position} {parameter.name}"
    for parameter in command.params:
        flags = (*parameter.opts, *parameter.secondary_opts)
        yield from (f"{path} {flag}" for flag in flags if flag.startswith("-"))
    for name, member in getattr(command, "commands", {}).items():
        yield from _flags(f"{path} {name}", member)


def _outputs():
    result = backtest(synthetic_desk(), "2024-06-01", "2024-06-01", "top-bottom")
    with tempfile.TemporaryDirectory() as folder:
        yield from (f"file {path.relative_to(folder).as_posix()}" for path in result.write(folder))
        header = Path(folder, "top-bottom", "ledger.csv").read_text().splitlines()[0]
    yield from (f"ledger column {n} {name}" for n, name in enumerate(header.split(",")))
    yield from (f"table column {name}" for name in result.table())
    yield from json_keys("summary key ", result.summary())


if __name__ == "__main__":
    found = surface()
    calls = ",\n".join(
        f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(found["calls"].items())
    )
    print(f'{{"names": {json.dumps(found["names"], indent=0)},\n"calls": {{\n{calls}\n}}}}')
