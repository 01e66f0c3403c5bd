"""Models without derivatives, in wide batches."""
