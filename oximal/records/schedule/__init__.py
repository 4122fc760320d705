"""A result as a list of actions, each with its reason."""
