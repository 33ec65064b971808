"""Readers of European publishers, whose locations are bidding zones."""
