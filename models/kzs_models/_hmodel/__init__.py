"""The rainfall-runoff model, store by store, and generated weather to drive it."""
