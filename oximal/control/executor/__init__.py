"""Between replans: set-points from the last plan and the present measurements."""
