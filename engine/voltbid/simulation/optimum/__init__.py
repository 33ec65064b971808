"""The ways in which perfect foresight finds its optimum."""
