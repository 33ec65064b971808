"""From a backtest to a project's worth: ``study lifetime`` and ``study wear``."""
