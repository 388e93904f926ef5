"""Condition on observations: fill a record's gaps, and correct an ensemble."""
