"""What a price spike could cost a site, and the owner's limit on that."""
