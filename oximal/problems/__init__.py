"""Step 2: what is asked of a grid. Objectives and constraints, in continuous time."""
