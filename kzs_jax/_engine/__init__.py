"""The one loop, with its checkpoints, its progress bar and its compiled generations."""
