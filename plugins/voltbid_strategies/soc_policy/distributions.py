"""The price distributions that ``analytic`` takes."""

from voltbid_strategies.soc_policy.analytic import Distributions

__all__ = ["Distributions"]
