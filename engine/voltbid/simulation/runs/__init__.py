"""The separate pieces of work in a backtest, which can run on separate cores."""
