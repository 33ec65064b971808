"""Loading Nord Pool's JSON, whose keys come in either case."""

import json
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from voltbid import InputError
from voltbid.data import decode_text

_LARGEST_FILE_BYTES = 64 * 2**20


class ApiObject(BaseModel):
    """Keys that Voltbid does not use are ignored."""

    model_config = ConfigDict(
        alias_generator=lambda name: name.replace("_", ""),
        allow_inf_nan=False,
        str_strip_whitespace=True,
        defer_build=True,
    )


def _parse_time(text: Any) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        raise ValueError("write a time such as 2024-06-30T22:00:00Z") from None
    if moment.tzinfo is None:
        raise ValueError("this time could be UTC or local. End it with Z or its offset")
    return moment


class DeliveryPeriod(ApiObject):
    delivery_start: Annotated[datetime, BeforeValidator(_parse_time)]
    delivery_end: Annotated[datetime, BeforeValidator(_parse_time)]

    @property
    def span(self) -> tuple[int, int]:
        return int(self.delivery_start.timestamp()), int(self.delivery_end.timestamp())


DocumentT = TypeVar("DocumentT", bound=ApiObject)


def load_entries(path: Path) -> list[Any]:
    """The file's list, or its one object as a list, with every key in lower case."""
    try:
        if path.stat().st_size > _LARGEST_FILE_BYTES:
            raise InputError(f"{path} is larger than 64 MB. Give one day's file.")
        content = json.loads(
            decode_text(path.read_bytes(), str(path)), object_pairs_hook=_lower_keys
        )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its name.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not whole JSON: {error}. Download it again.") from error
    return content if isinstance(content, list) else [content]


def parse(model: type[DocumentT], entry: Any, place: str, sender: str = "Nord Pool") -> DocumentT:
    try:
        return model.model_validate(entry)
    except ValidationError as error:
        problem = error.errors()[0]
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
    message = problem["msg"].removeprefix("Value error, ")
    raise InputError(f"{place}{key}: {message}. Give the file as {sender} sent it.")


def _lower_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key.lower(): value for key, value in pairs}
