"""How much one file may hold. Each limit is well above real use."""

from voltbid.errors import InputError

LIMITS = {
    "bytes": 500_000_000,
    "bytes once unpacked": 1_000_000_000,
    "packed files": 100_000,
    "archives within archives": 3,
    "rows": 10_000_000,
    "columns": 5_000,
    "cells": 100_000_000,
}


def check_limit(place: str, amount: int, of: str) -> None:
    if amount > LIMITS[of]:
        raise InputError(
            f"{place} is beyond the limit of {LIMITS[of]:,} {of}. "
            "Split it into smaller files, and name their folder."
        )


def check_shape(place: str, rows: int, columns: int) -> None:
    check_limit(place, rows, "rows")
    check_limit(place, columns, "columns")
    check_limit(place, rows * columns, "cells")
