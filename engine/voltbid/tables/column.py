"""One column of a table, which knows where each of its cells came from."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltbid.arrays import Flags, Ints
from voltbid.errors import InputError

_LONGEST_QUOTE = 60


@dataclass(frozen=True)
class Column:
    place: str
    name: str
    cells: Any
    """An Arrow array: of trimmed text without nulls, or of the type a workbook or Parquet gave."""
    lines: Ints
    point_is_decimal: bool = False
    """Whether the kind of file makes 1.234 a fraction, unless other cells show otherwise."""

    @property
    def text(self) -> Any:
        if pa.types.is_string(self.cells.type):
            return self.cells
        return pc.fill_null(self.cells.cast(pa.string()), "")

    def holding(self, cells: Any) -> Column:
        return replace(self, cells=cells)

    def where(self, rows: Flags | Ints) -> Column:
        picked = np.flatnonzero(rows) if rows.dtype == bool else rows
        return replace(self, cells=self.cells.take(picked), lines=self.lines[picked])

    def labels(self) -> tuple[list[str], Ints]:
        """The distinct texts, with full-width forms made plain, and each row's index among them."""
        encoded = self.text.dictionary_encode()
        texts = [unicodedata.normalize("NFKC", text) for text in encoded.dictionary.to_pylist()]
        return texts, encoded.indices.to_numpy().astype(np.int64)

    def check(self, bad: Flags, cure: str, fault: str = "cannot be read") -> None:
        """Refuse the first of the ``bad`` rows, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), cure, fault)

    def error(self, row: int, cure: str, fault: str) -> InputError:
        text = self.where(np.array([row])).text[0].as_py()[:_LONGEST_QUOTE]
        return InputError(
            f"{self.place}, line {self.lines[row]}: {text!r} in column {self.name} {fault}. {cure}"
        )


def flags(mask: Any) -> Flags:
    """An Arrow mask as a NumPy one."""
    return np.asarray(mask.to_numpy(zero_copy_only=False), dtype=bool)


def matches(text: Any, pattern: str) -> Flags:
    return flags(pc.match_substring_regex(text, f"^(?:{pattern})$"))
