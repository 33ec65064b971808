"""The price distributions that ``analytic`` takes."""

from voltbid_strategies.shared.recursions.analytic import Distributions

__all__ = ["Distributions"]
