"""The ways in which files and tables store values, times and places, and how to undo them."""
