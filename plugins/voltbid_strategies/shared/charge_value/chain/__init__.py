"""The Markov chain of real-time prices: its fit, its values, and its outlook from a gate."""
