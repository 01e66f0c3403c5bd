"""Which stage comes next, and when to stop: the only place that decides."""
