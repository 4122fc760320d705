"""Step 1: the grid. Components are wired into a Microgrid, which assembles their equations."""
