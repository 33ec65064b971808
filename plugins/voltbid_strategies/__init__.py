"""Built-in strategies, and the studies built on them."""
