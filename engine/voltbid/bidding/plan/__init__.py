"""The plan: what a site expects to do, and the files that state it."""
