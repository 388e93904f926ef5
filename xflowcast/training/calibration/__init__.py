"""What held-out forecasts decide, once the networks are trained."""
