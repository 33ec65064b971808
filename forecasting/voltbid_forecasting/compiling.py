"""numba's decorators, typed so that what they wrap keeps its signature."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


def compiled(function: FunctionT) -> FunctionT:
    """Compiled on first use, and cached on disk."""
    try:
        return cast(FunctionT, njit(cache=True, error_model="numpy")(function))
    except RuntimeError:
        # No folder is writable, as in a locked-down container. That costs only time.
        return cast(FunctionT, njit(error_model="numpy")(function))


def inlined(function: FunctionT) -> FunctionT:
    """For the small helpers of compiled functions."""
    return cast(FunctionT, njit(error_model="numpy", forceinline=True)(function))
