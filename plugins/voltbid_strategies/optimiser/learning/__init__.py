"""The network that corrects the chain's values: what it sees, its training and its store."""
