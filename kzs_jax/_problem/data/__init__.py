"""Reading the observations, and laying several variables end to end."""
