"""From point forecasts to distributions and scenarios, and their cache."""
