"""The search for a problem with whole numbers, which makes a table of their good choices."""
