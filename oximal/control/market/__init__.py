"""Controllers that dispatch one bus by a price."""
