"""Bidding at the marginal value of stored energy. See docs/soc-policy.md."""
