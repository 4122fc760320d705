"""The simulated grid that a controller runs against."""
