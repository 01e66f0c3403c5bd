"""Derivatives, and the shapes that are fitted to the posterior: low-rank Gaussians, quadratic maps and mixtures."""
