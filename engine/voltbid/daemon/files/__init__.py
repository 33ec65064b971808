"""Files that come to the daemon, and files that it writes."""
