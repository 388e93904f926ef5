"""Many scores at once: by forecast, region and season, with confidence bands."""
