"""One wrapper for each solver."""
