"""The backward recursions for the marginal value of charge."""
