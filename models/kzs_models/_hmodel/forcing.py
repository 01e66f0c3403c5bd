"""Generated daily weather for the rainfall-runoff model."""

import numpy as np
from jaxtyping import Float

_WET_AFTER_DRY = 0.25
_WET_AFTER_WET = 0.6
_YEAR = 365.25


def synthetic_forcing(days: int, seed: int = 0) -> tuple[Float[np.ndarray, " days"], Float[np.ndarray, " days"]]:
    """Precipitation and potential evaporation (mm/day) of a humid temperate climate, from midwinter on.

    Wet and dry days follow a Markov chain. A wet day's depth is gamma distributed, and one wet day in
    twenty-five is a storm of four times that depth. Evaporation is seasonal, and lower on wet days.
    A longer record from the same seed begins with the shorter one.
    """
    if days < 1:
        raise ValueError(f"days must be at least 1, not {days}.")
    spells, depths, storms, clouds = np.random.default_rng(seed).spawn(4)

    wet = np.zeros(days, dtype=bool)
    was_wet = False
    for day, chance in enumerate(spells.random(days)):
        wet[day] = was_wet = chance < (_WET_AFTER_WET if was_wet else _WET_AFTER_DRY)
    precip = wet * depths.gamma(0.75, 10.0, days) * np.where(storms.random(days) < 0.04, 4.0, 1.0)

    seasonal = 2.8 - 2.0 * np.cos(2 * np.pi * np.arange(days) / _YEAR)
    pet = seasonal * np.where(wet, 0.75, 1.0) * clouds.lognormal(0.0, 0.12, days)
    return precip, pet
