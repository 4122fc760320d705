"""Ways to devices and to other programs."""
