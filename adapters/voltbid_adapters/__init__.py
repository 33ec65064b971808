"""Built-in markets and price readers."""
