"""The models of prices that the optimiser trades on, and how a user's view steers them."""
