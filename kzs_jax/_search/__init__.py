"""Optimisers, the search for modes, and the check for any that it lost."""
