"""Solving a Pyomo model with HiGHS."""

import math
from collections.abc import Iterable
from typing import Any

import highspy
import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.repn.standard_repn import generate_standard_repn

from voltbid.arrays import Floats
from voltbid.errors import SolveError, SolveReport

_USUAL_GAP, _STALLED_GAP = 1e-4, 5e-3
# Counted in nodes rather than seconds, so that the result does not depend on the machine.
_PATIENCE_NODES = 300


def solve(
    model: Any, time_limit_s: float, relative_gap: float | None = None, warm: bool = False
) -> SolveReport:
    """Solve, and leave the solution in the model's variables. Raise ``SolveError`` without one.

    Without a ``relative_gap``, an integer search aims for 0.01%, and settles for up to 0.5% as it
    drags on.

    Args:
        model: A Pyomo model with linear constraints. One without integers may have a convex
            quadratic objective, and gets its duals if it has a Suffix named ``dual``.
        time_limit_s: The most seconds to spend. The best solution so far is then used.
        relative_gap: The search stops when it is within this fraction of its bound.
        warm: Whether the search starts from the variables that already have a value.
    """
    return SolverModel(model).solve(time_limit_s, relative_gap, warm)


def values_of(variables: Any) -> Floats:
    """The solution of the indexed Pyomo variable ``variables``, in the order of its index."""
    return np.array([variable.value or 0.0 for variable in variables.values()], dtype=np.float64)


class SolverModel:
    """A model handed to HiGHS as one matrix, several times faster than Pyomo's interfaces do it.

    Args:
        model: A Pyomo model, as for ``solve``. Later changes to it are not seen.
        options: Any options for HiGHS, by its own names.
    """

    def __init__(self, model: Any, **options: bool | float) -> None:
        self._model = model
        self._variables: list[Any] = []
        self._column_by_id: dict[int, int] = {}
        self._constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        [objective] = model.component_data_objects(pyo.Objective, active=True)
        problem = self._problem = highspy.HighsModel()
        with PauseGC():
            terms = generate_standard_repn(objective.expr)
            self._add_rows(problem.lp_)
            self._add_objective(problem, terms, objective.sense)
            self._add_columns(problem.lp_)
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        # It costs every solve several milliseconds, and our models are never short of a start.
        for name, value in ({"mip_heuristic_run_feasibility_jump": False} | options).items():
            self._highs.setOptionValue(name, value)
        if self._highs.passModel(problem) == highspy.HighsStatus.kError:
            raise SolveError(f"The solver refused {model.name}: a coefficient or bound is invalid.")

    def restart(self, variables: Iterable[Any], gains: Floats) -> None:
        """Go back to the model as it was built, and add to these variables' coefficients."""
        self._highs.passModel(self._problem)
        columns = self._known(variables)
        costs = np.array(self._problem.lp_.col_cost_)[columns] + gains
        self._highs.changeColsCost(len(columns), columns, costs)

    def reprice(self, variables: Iterable[Any], coefficients: Floats) -> None:
        """Change these variables' coefficients in the objective, for the next solve."""
        columns = self._known(variables)
        self._highs.changeColsCost(len(columns), columns, coefficients)

    def rebound(self, variables: Iterable[Any], lows: Floats, highs: Floats) -> None:
        """Change these variables' bounds, for the next solve."""
        columns = self._known(variables)
        self._highs.changeColsBounds(len(columns), columns, lows, highs)

    def solve(
        self,
        time_limit_s: float,
        relative_gap: float | None = None,
        warm: bool = False,
        stalled_gap: float = _STALLED_GAP,
    ) -> SolveReport:
        """As the function ``solve``. A search that drags on settles for ``stalled_gap``."""
        highs, statuses = self._highs, highspy.HighsModelStatus
        # A cold start, so that an earlier solve cannot change how a tie is broken.
        highs.clearSolver()
        # HiGHS times an integer search from its own start, and any other from the model's first.
        spent_s = 0.0 if self._has_integers else highs.getRunTime()
        highs.setOptionValue("time_limit", spent_s + time_limit_s)
        highs.setOptionValue(
            "mip_rel_gap", _USUAL_GAP if relative_gap is None else float(relative_gap)
        )
        if warm:
            start = np.array([variable.value for variable in self._variables], dtype=np.float64)
            given = np.flatnonzero(~np.isnan(start)).astype(np.int32)
            highs.setSolution(len(given), given, start[given])
        self._run(stalled_gap if relative_gap is None else 0.0)
        status, info = highs.getModelStatus(), highs.getInfo()
        is_optimal = status in (statuses.kOptimal, statuses.kModelEmpty, statuses.kInterrupt)
        is_feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        if not (is_optimal or (status == statuses.kTimeLimit and is_feasible)):
            raise self._failure(time_limit_s)
        self._load(highs.getSolution())
        gap = info.mip_gap if self._has_integers else 0.0 if is_optimal else math.inf
        return SolveReport(
            "optimal" if is_optimal else "time limit", info.objective_function_value, gap
        )

    def constrain(self, variables: Iterable[Any], coefficients: Floats, highs: Floats) -> None:
        """Add constraints, for the next solve.

        Args:
            variables: Variables that the model already uses.
            coefficients: A row for each constraint, and a column for each of ``variables``.
            highs: The most that each row's weighted sum may be.
        """
        rows, places = np.nonzero(coefficients)
        starts = rows.searchsorted(np.arange(len(highs))).astype(np.int32)
        entries = len(rows), starts, self._known(variables)[places], coefficients[rows, places]
        self._highs.addRows(len(highs), np.full(len(highs), -math.inf), highs, *entries)

    def solve_again(
        self, variables: Iterable[Any], time_limit_s: float
    ) -> tuple[float, Floats, Floats]:
        """Solve a linear program from its last solution, which is quick after a small change.

        The model's own variables are left as they were.

        Args:
            variables: Those whose solution is wanted.
            time_limit_s: The most seconds that it may take. Beyond them it raises ``SolveError``.

        Returns:
            The objective, the value of each variable, and its reduced cost.
        """
        highs, columns = self._highs, self._known(variables)
        highs.setOptionValue("time_limit", highs.getRunTime() + time_limit_s)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise self._failure(time_limit_s)
        if not len(columns):
            return highs.getObjectiveValue(), np.zeros(0), np.zeros(0)
        solution = highs.getSolution()
        values, costs = np.array(solution.col_value), np.array(solution.col_dual)
        return highs.getObjectiveValue(), values[columns], costs[columns]

    def _failure(self, time_limit_s: float) -> SolveError:
        status = self._highs.modelStatusToString(self._highs.getModelStatus()).lower()
        return SolveError(
            f"The solver found no solution to {self._model.name}: {status} "
            f"(time limit {time_limit_s:g} s)."
        )

    def _known(self, variables: Iterable[Any]) -> Any:
        return np.array([self._column_by_id[id(each)] for each in variables], dtype=np.int32)

    def _run(self, stalled_gap: float) -> None:
        """Equal prices give a search many equal branches, which it could never rule out."""

        def stop_if_stalled(event: Any) -> None:
            effort = min(event.data_out.mip_node_count / _PATIENCE_NODES, 1.0)
            event.interrupt(effort > 0 and event.data_out.mip_gap <= stalled_gap * effort**2)

        if is_watched := self._has_integers and stalled_gap:
            self._highs.cbMipInterrupt.subscribe(stop_if_stalled)
        self._highs.run()
        if is_watched:
            self._highs.cbMipInterrupt.unsubscribe(stop_if_stalled)

    def _column(self, variable: Any) -> int:
        if (column := self._column_by_id.get(id(variable))) is None:
            column = self._column_by_id[id(variable)] = len(self._variables)
            self._variables.append(variable)
        return column

    def _add_rows(self, lp: highspy.HighsLp) -> None:
        starts, lower, upper = [0], [], []
        columns: list[int] = []
        coefficients: list[float] = []
        for constraint in self._constraints:
            low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
            terms = generate_standard_repn(body, quadratic=False)
            if not terms.is_linear():
                raise ValueError(f"{constraint.name} is not linear")
            columns += map(self._column, terms.linear_vars)
            coefficients += terms.linear_coefs
            starts.append(len(columns))
            lower.append(-math.inf if low is None else low - terms.constant)
            upper.append(math.inf if high is None else high - terms.constant)
        lp.num_row_, lp.row_lower_, lp.row_upper_ = len(lower), lower, upper
        matrix = lp.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_, matrix.index_, matrix.value_ = starts, columns, coefficients

    def _add_objective(self, problem: highspy.HighsModel, terms: Any, sense: Any) -> None:
        if terms.nonlinear_expr is not None:
            raise ValueError(f"the objective of {self._model.name} is not linear or quadratic")
        linear = list(map(self._column, terms.linear_vars))
        pairs = [sorted(map(self._column, pair)) for pair in terms.quadratic_vars]
        costs = np.zeros(len(self._variables))
        costs[linear] = terms.linear_coefs
        problem.lp_.col_cost_, problem.lp_.offset_ = costs, float(terms.constant)
        if sense == pyo.maximize:
            problem.lp_.sense_ = highspy.ObjSense.kMaximize
        if pairs:
            # HiGHS takes the lower triangle of Q, column by column, for the objective x'Qx / 2.
            entries = sorted(zip(pairs, terms.quadratic_coefs, strict=True))
            hessian = problem.hessian_
            hessian.dim_ = len(costs)
            firsts = [first for (first, _), _ in entries]
            hessian.start_ = np.searchsorted(firsts, np.arange(len(costs) + 1)).tolist()
            hessian.index_ = [second for (_, second), _ in entries]
            hessian.value_ = [value * (1 + (i == j)) for (i, j), value in entries]

    def _add_columns(self, lp: highspy.HighsLp) -> None:
        bounds = [variable.bounds for variable in self._variables]
        lp.num_col_ = len(bounds)
        lp.col_lower_ = [-math.inf if low is None else low for low, _ in bounds]
        lp.col_upper_ = [math.inf if high is None else high for _, high in bounds]
        is_real = [variable.is_continuous() for variable in self._variables]
        self._has_integers = not all(is_real)
        if self._has_integers:
            kinds = highspy.HighsVarType
            lp.integrality_ = [kinds.kContinuous if real else kinds.kInteger for real in is_real]

    def _load(self, solution: highspy.HighsSolution) -> None:
        for variable, value in zip(self._variables, solution.col_value, strict=True):
            variable.set_value(value, skip_validation=True)
        duals = self._model.component("dual")
        if isinstance(duals, pyo.Suffix) and solution.dual_valid:
            duals.update(zip(self._constraints, solution.row_dual, strict=True))
