"""What a run gives back: plain data, and what is made from it."""
