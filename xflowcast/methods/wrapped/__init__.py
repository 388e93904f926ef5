"""A user's own trained module or function, as a method."""
