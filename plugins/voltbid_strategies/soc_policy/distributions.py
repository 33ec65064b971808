"""The price distributions that ``analytic`` takes."""

from voltbid_strategies.shared.recursions.distributions import Distributions

__all__ = ["Distributions"]
