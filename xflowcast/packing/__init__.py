"""A model's contract with its data: from labelled variables to normalised arrays, and back."""
