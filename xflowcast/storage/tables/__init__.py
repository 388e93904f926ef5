"""Station records as CSV, the way people and spreadsheets save them."""
