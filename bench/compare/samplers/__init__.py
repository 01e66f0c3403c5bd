"""One module per sampler. Each offers `(posterior, clock, settings) -> Run`.

It writes its settings into `settings` before it starts, sets `clock.warmed_up` once it could return draws, and
returns when they have converged, or when the clock or the room for draws runs out.
"""
