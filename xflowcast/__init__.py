"""Calibrated ensemble forecasts, and their scores, from an xarray Dataset."""
