"""Which time and place of other data goes with each value of a forecast."""
