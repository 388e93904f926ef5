"""Dask plumbing: chunks, graphs, task order and progress."""
