"""Seeded small problems whose posteriors quadrature gives, to count wrong answers that are marked converged."""
