"""The market as a plugin sees it: its class, how it clears, and the files it sends back."""
