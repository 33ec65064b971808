"""The value of charge at a gate, and the real-time curves that follow from it."""
