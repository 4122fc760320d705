"""Controllers that follow a rule and solve no plan."""
