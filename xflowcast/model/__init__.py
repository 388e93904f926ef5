"""A fitted model, its parts and its files."""
