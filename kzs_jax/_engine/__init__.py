"""A run's settings, its start and its course through the stages."""
