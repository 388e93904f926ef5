"""What a Dataset means: axes, times, units, places, areas and missing values."""
