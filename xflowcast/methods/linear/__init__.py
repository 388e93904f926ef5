"""The linear forecast: regressions to each lead, a model of their errors, and a verdict."""
