"""The daemon: the bid cycle on a schedule, with a record that survives any restart."""
