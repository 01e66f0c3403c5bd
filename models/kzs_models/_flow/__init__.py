"""Steady groundwater flow, random conductivity fields, and the paper's aquifer."""
