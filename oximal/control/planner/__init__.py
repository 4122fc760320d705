"""Replanning on a receding horizon."""
