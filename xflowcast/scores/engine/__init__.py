"""What all scores share: one alignment, then weighted sums over chunks."""
