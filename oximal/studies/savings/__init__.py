"""What variants of a site save against the first."""
