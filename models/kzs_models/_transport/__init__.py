"""Contaminant transport in a steady flow."""
