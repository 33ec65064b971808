"""What several strategies need. A strategy imports from here, and never from another strategy."""
