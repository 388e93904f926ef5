"""What is made of anyone's ensemble: probabilities, windows, other grids, corrections."""
