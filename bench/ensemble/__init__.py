"""The approximate answer that `infer` gives at a small budget."""
