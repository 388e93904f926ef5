"""What users keep on disk: models and forecasts."""
