"""The base of every table in a site file, and validation errors put in a user's words."""

import difflib
import math
import re
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from voltbid.errors import InputError

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 200


class Settings(BaseModel):
    """Immutable settings that refuse unknown keys. Plugins declare their options as a subclass."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


SettingsT = TypeVar("SettingsT", bound=BaseModel)


def parse_settings(
    model: type[SettingsT], values: Mapping[str, Any], place: str, context: Any = None
) -> SettingsT:
    """Validate settings, or raise one ``InputError`` that explains every problem.

    Args:
        model: The subclass of ``Settings`` to build.
        values: Its keys and values.
        place: Where they came from. The message starts with it.
        context: What pydantic hands to the validators.
    """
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
        known = _keys_at(model, location[:-1])
        name, value = str(location[-1]), problem["input"]
        return f"unknown key {key}. {_conversion(name, value, known) or suggest(name, known)}"
    if problem["type"] == "missing":
        return f"{key} is missing. Add it."
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if isinstance(problem["input"], Mapping) or not key:
        return f"{key}: {message}".removeprefix(": ")
    return f"{key} = {_SHORT.repr(problem['input'])}: {message}"


def _conversion(name: str, value: Any, known: list[str]) -> str | None:
    """The cure for a key whose value would be wrong under the nearest name."""
    name, is_number = name.strip().lower(), type(value) in (int, float) and 0 < value < 1e12
    if "charge_efficiency" in known and re.fullmatch(r"rte|(round_?trip_?)?(eff\w*)?", name):
        each = math.sqrt(value / 100 if value > 1 else value) if is_number else None
        return "Set charge_efficiency and discharge_efficiency, each to the square root of the " + (
            f"round trip: {each:.3f}." if each else "round trip."
        )
    if unit := re.fullmatch(r"(\w+)_([kg])(wh?)", name):
        key, kilo = f"{unit[1]}_m{unit[3]}", unit[2] == "k"
        alike = [each for each in known if each.endswith(f"_m{unit[3]}")]
        for nearest in difflib.get_close_matches(key, alike, n=1, cutoff=0.3):
            given = f" = {value * (1e-3 if kilo else 1e3):g}" if is_number else ""
            return f"{'Divide' if kilo else 'Multiply'} by 1000, and write {nearest}{given}."
    return None


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for part in location:
        field = model.model_fields.get(str(part))
        model = (_model_within(field.annotation) if field else None) or model
    return list(model.model_fields)


def _model_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_within, get_args(annotation))), None)
