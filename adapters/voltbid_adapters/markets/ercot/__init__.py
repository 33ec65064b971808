"""The Electric Reliability Council of Texas."""
