"""Fit the classical forecast, with each choice cross-validated over blocks of the record."""
