"""The entry points, and the `Result` that they give."""
