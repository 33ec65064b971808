"""One strategy across the day-ahead, reserve and real-time markets."""
