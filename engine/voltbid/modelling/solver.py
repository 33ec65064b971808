"""Solving a linear or mixed-integer Pyomo model with HiGHS."""

import math
from typing import Any

import highspy
import numpy as np
import pyomo.core as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from voltbid.arrays import Floats
from voltbid.bidding.context import SolveReport
from voltbid.errors import SolveError


def solve(model: Any, time_limit_s: float, relative_gap: float = 1e-4) -> SolveReport:
    """Solve, and leave the solution in the model's variables. Raise ``SolveError`` without one.

    The model goes to HiGHS as one matrix, which is several times faster than Pyomo's solver
    interfaces. Each solve starts cold, so an earlier one cannot change how a tie is broken.
    """
    form = LinearStandardFormCompiler().write(
        model, format=StandardFormFormat.MIXED_STANDARD_FORM, set_sense=None
    )
    is_integer = [not variable.is_continuous() for variable in form.columns]
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", float(time_limit_s))
    highs.setOptionValue("mip_rel_gap", relative_gap)
    highs.passModel(_as_highs_model(form, is_integer))
    highs.run()

    status, info = highs.getModelStatus(), highs.getInfo()
    is_optimal = status == highspy.HighsModelStatus.kOptimal
    has_solution = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    if not (is_optimal or (status == highspy.HighsModelStatus.kTimeLimit and has_solution)):
        raise SolveError(
            f"The solver found no solution to {model.name}: "
            f"{highs.modelStatusToString(status).lower()} (time limit {time_limit_s:g} s)."
        )
    for variable, value in zip(form.columns, highs.getSolution().col_value, strict=True):
        variable.set_value(value, skip_validation=True)
    gap = info.mip_gap if any(is_integer) else 0.0 if is_optimal else math.inf
    return SolveReport(
        "optimal" if is_optimal else "time limit", info.objective_function_value, gap
    )


def values_of(variables: Any) -> Floats:
    """An indexed variable's solution, in index order."""
    return np.array([variable.value or 0.0 for variable in variables.values()], dtype=np.float64)


def _as_highs_model(form: Any, is_integer: list[bool]) -> highspy.HighsLp:
    lp = highspy.HighsLp()
    matrix = form.A.tocsc()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    lp.col_cost_, lp.offset_ = form.c.toarray()[0], float(form.c_offset[0])
    if form.objectives[0].sense == pyo.maximize:
        lp.sense_ = highspy.ObjSense.kMaximize
    # A missing bound arrives as None, and so as NaN.
    bounds = np.array([variable.bounds for variable in form.columns], dtype=np.float64)
    lp.col_lower_ = np.nan_to_num(bounds[:, 0], nan=-np.inf, neginf=-np.inf)
    lp.col_upper_ = np.nan_to_num(bounds[:, 1], nan=np.inf, posinf=np.inf)
    side = np.array([row.bound_type for row in form.rows])
    lp.row_lower_ = np.where(side <= 0, form.rhs, -np.inf)
    lp.row_upper_ = np.where(side >= 0, form.rhs, np.inf)
    if any(is_integer):
        kinds = highspy.HighsVarType
        lp.integrality_ = [kinds.kInteger if flag else kinds.kContinuous for flag in is_integer]
    return lp
