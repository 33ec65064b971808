"""The site file: what is being bid, where, and on which data."""
