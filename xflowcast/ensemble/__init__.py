"""Lazy perturbation and rollout on dask."""
