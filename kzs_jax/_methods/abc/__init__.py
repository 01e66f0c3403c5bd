"""Approximate Bayesian computation: particles that are tempered by a falling tolerance, with no likelihood."""
