"""What the user describes, and the density that it stands for."""
