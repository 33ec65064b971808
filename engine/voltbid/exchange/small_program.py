"""A linear program of a few dozen columns, given to HiGHS directly.

One is solved for every dispatch run, where Pyomo or SciPy would cost ten times the solve.
"""

import math
import threading
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from voltbid.errors import SolveError


class SmallProgram:
    """Maximises over columns that start at zero, under rows that doing nothing satisfies."""

    def __init__(self) -> None:
        self._gains: list[float] = []
        self._uppers: list[float] = []
        self._rows: list[tuple[Mapping[int, float], float]] = []

    def column(self, gain: float, upper: float) -> int:
        """Add a column that gains so much a unit, and return its number."""
        self._gains.append(gain)
        self._uppers.append(upper)
        return len(self._gains) - 1

    def at_most(self, terms: Mapping[int, float], limit: float) -> None:
        """Bound a weighted sum of columns. A negative limit counts as zero."""
        if terms and limit < math.inf:
            self._rows.append((terms, max(limit, 0.0)))

    def solve(self) -> list[float]:
        """Each column's value. Ties break the same way on every call."""
        wanted = [
            up if gain > 0 else 0.0 for gain, up in zip(self._gains, self._uppers, strict=True)
        ]
        if all(sum(k * wanted[c] for c, k in terms.items()) <= top for terms, top in self._rows):
            return wanted
        import highspy

        lp, starts = highspy.HighsLp(), [0]
        lp.sense_ = highspy.ObjSense.kMaximize
        lp.num_col_, lp.num_row_ = len(wanted), len(self._rows)
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = self._gains, [0.0] * len(wanted), self._uppers
        lp.row_lower_ = [-math.inf] * len(self._rows)
        lp.row_upper_ = [limit for _, limit in self._rows]
        for terms, _ in self._rows:
            starts.append(starts[-1] + len(terms))
        matrix = lp.a_matrix_
        matrix.format_, matrix.start_ = highspy.MatrixFormat.kRowwise, starts
        matrix.index_ = [column for terms, _ in self._rows for column in terms]
        matrix.value_ = [weight for terms, _ in self._rows for weight in terms.values()]
        highs = _solver(threading.get_ident())
        highs.passModel(lp)
        highs.run()
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolveError(f"A dispatch run failed: {highs.modelStatusToString(status).lower()}.")
        return list(highs.getSolution().col_value)


@lru_cache(maxsize=8)
def _solver(thread: int) -> Any:
    """Making one costs as much as a solve. A new model clears all that the last one left."""
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    return highs
