"""Questions that are answered by running a site more than once, each with its report."""
