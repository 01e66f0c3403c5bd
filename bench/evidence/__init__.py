"""The evidence against known answers and against nested samplers."""
