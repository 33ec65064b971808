"""What people tell a running daemon: outages, overrides, approvals and pauses."""
