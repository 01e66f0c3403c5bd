"""An approximate posterior from a few wide batches of runs, by regression on all the runs so far."""
