"""The value of charge for independent prices. See docs/soc-policy.md."""

from voltbid_strategies.shared.recursions.analytic import marginal_values, target_value

__all__ = ["marginal_values", "target_value"]
