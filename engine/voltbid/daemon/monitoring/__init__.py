"""How the daemon reports on itself: logs, alerts and health."""
