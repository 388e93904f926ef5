"""Correct the bias and spread of anyone's ensemble, from other years or from a hindcast."""
