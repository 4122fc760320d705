"""Discrete choices: the direction of two-way flows, taper stages, and on or off."""
