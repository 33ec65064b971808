"""Built-in forecasters, and their parts: point forecasts, densities, scenarios and scores."""
