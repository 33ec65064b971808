"""Germany: FCR, aFRR, the day-ahead auction and three intraday auctions."""
