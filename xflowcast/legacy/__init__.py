"""What only stored formats 1 and 2 need. It is frozen, and only the readers of files import it."""
