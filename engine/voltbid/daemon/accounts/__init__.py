"""What follows a bid: awards, the operating plan and settlement, live or on paper."""
