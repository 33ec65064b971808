"""Pyomo building blocks and the solver call. The names here are public, for writing strategies."""

from voltbid.modelling.costs import add_cvar, add_fees, add_impact
from voltbid.modelling.plant import add_plants, metered_range_mw
from voltbid.modelling.solver import SolverModel, solve, values_of
from voltbid.modelling.storage import (
    add_reserves,
    add_storage,
    net_mw,
    simultaneous_pays,
    starting_mwh,
)

__all__ = [
    "SolverModel",
    "add_cvar",
    "add_fees",
    "add_impact",
    "add_plants",
    "add_reserves",
    "add_storage",
    "metered_range_mw",
    "net_mw",
    "simultaneous_pays",
    "solve",
    "starting_mwh",
    "values_of",
]
