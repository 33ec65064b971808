"""Nord Pool's day-ahead auction."""
