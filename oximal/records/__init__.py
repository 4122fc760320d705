"""The plain data of plans and runs, with their totals and findings."""
