"""How an ensemble is corrected: its observations, one analysis, and a cycle of them."""
