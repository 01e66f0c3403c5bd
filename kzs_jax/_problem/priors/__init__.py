"""Priors, each a map from standard normal coordinates, and the trees that users make of them."""
