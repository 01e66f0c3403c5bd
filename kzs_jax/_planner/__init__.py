"""`kzs.infer`: choosing the moves and the lengths, from the host, by looking at the problem."""
