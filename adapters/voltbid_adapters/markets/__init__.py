"""Markets: their rules, and the files they take and give."""
