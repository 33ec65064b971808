"""Bidding at the marginal value of stored energy. See docs/strategies.md."""
