"""Noise models, each of which puts its density in Gaussian form."""
