"""What every market has: rules, a clock, bid curves and awards."""
