"""What would have happened to bids: clearing, dispatch, settlement and the backtest."""
