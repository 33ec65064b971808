"""The bid cycle: from a view of history, through a strategy, to validated bids."""
