"""The best fixed schedule for expected prices."""
