"""How good the forecasts are, and how far their bands can be trusted."""
