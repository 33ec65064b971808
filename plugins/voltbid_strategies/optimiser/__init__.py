"""One optimiser for every gate: a plan for each auction, and a value of charge in real time."""
