"""The commands that start the daemon and look into its folder."""
