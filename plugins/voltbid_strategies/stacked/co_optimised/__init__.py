"""Reserves where real time awards them afresh, so that earlier awards are only money."""
