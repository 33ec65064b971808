"""The processes that run strategies under a deadline."""
