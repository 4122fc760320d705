"""Step 4: solve, audit, and refine until there is a plan; or find out why there is none."""
