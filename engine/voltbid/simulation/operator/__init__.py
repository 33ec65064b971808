"""What a co-optimising operator does to a site: its dispatch runs, and its charges."""
