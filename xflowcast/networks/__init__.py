"""Torch modules. They know nothing of labels, or of what they are trained for."""
