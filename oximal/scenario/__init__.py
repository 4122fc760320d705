"""Scenario files, and the JSON of set-points."""
