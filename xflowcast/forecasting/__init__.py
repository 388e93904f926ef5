"""The lazy forecast: starts, chunks, noise, rollout and labels."""
