"""Step 3: the problem on splines. It chooses a mesh and builds a nonlinear program, but solves nothing."""
