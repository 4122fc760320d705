"""The check that every answer must pass, and the replay that is part of it."""
