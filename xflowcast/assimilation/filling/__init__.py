"""How gaps are filled: a linear smoother, corrected by what it gets wrong in made-up holes."""
