"""The protocol that components declare themselves by, and the differential-algebraic system that they form."""
