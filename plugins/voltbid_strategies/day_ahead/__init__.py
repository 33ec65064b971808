"""Strategies that earn in the day-ahead market."""
