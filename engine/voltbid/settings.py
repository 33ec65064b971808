"""The base of every table in a site file, and validation errors put in a user's words."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from voltbid.errors import InputError


class Settings(BaseModel):
    """Immutable settings that refuse unknown keys. Plugins declare their options as a subclass."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )


SettingsT = TypeVar("SettingsT", bound=BaseModel)


def parse_settings(
    model: type[SettingsT], values: Mapping[str, Any], place: str, context: Any = None
) -> SettingsT:
    """Validate ``values``, or raise one ``InputError`` that starts with ``place``."""
    try:
        return model.model_validate(values, context=context)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key is also reported as a missing one, and the first says it all.
    misspelt_in = {p["loc"][:-1] for p in problems if p["type"] == "extra_forbidden"}
    lines = [
        _describe(model, problem)
        for problem in problems
        if not (problem["type"] == "missing" and problem["loc"][:-1] in misspelt_in)
    ]
    raise InputError(f"{place}: " + "\n  ".join(lines))


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence offering the nearest of ``choices``, or all of them."""
    known = sorted(choices)
    nearest = difflib.get_close_matches(name.strip().lower(), known, n=1, cutoff=0.55)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(known)}." if known else "There are none to choose from."


def _describe(model: type[BaseModel], problem: ErrorDetails) -> str:
    location = problem["loc"]
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in location).lstrip(".")
    if problem["type"] == "extra_forbidden":
        return f"unknown key {key}. {suggest(str(location[-1]), _keys_at(model, location[:-1]))}"
    if problem["type"] == "missing":
        return f"{key} is missing. Add it."
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if isinstance(problem["input"], Mapping) or not key:
        return f"{key}: {message}".removeprefix(": ")
    return f"{key} = {problem['input']!r}: {message}"


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for part in location:
        field = model.model_fields.get(str(part))
        model = (_model_within(field.annotation) if field else None) or model
    return list(model.model_fields)


def _model_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_within, get_args(annotation))), None)
