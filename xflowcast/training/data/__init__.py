"""From a record to batches of examples."""
