"""Bidding where reserves and energy are sold in a row of auctions, and then delivered."""
