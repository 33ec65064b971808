"""Taking bids to the market."""
