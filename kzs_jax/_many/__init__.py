"""Many data sets at once: stages of fixed shapes that `vmap` takes across them, and what schedules those."""
