"""`oximal serve`: replans that run a real site. It needs the `live` extra."""
