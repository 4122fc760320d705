"""The HTTP API, the page and the figures for Prometheus."""
