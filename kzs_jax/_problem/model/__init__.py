"""The model as samplers see it: traced, batched and differentiated."""
