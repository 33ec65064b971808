"""The daemon's database. All SQL is in this folder."""
