"""Storage run by reference points of charge (Liu 2022), and the studies built on it."""
