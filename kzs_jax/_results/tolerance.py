"""What a user is told of approximate Bayesian computation: the tolerance that it reached, and what that costs."""

import numpy as np

from .._methods.abc.particles import Particles, PerSummary
from .verdict import LEAST_ESS

OBJECTION = "simulations match the data's summaries, and no likelihood checks the draws"
# In posterior sds: a blur that the run does not try to lower, and one that earns a warning.
SLIGHT, _LARGE = 0.05, 0.2
# In the simulations' sds.
_FAR, _MOST_NAMED = 4, 3


def is_blurred(particles: Particles) -> bool:
    return particles.tolerance > 0 and not max(particles.blur()) <= _LARGE


def notes(particles: Particles) -> list[str]:
    (shift, widening), summaries = particles.blur(), particles.offsets.shape[1]
    if particles.tolerance == 0:
        effect = "The summaries match exactly, so the tolerance adds no error."
    elif np.isnan(shift):
        effect = "The particles are too few to tell what the tolerance does to the posterior."
    elif max(shift, widening) > 1:
        effect = "By a linear regression on the summaries, the tolerance shifts or widens the posterior by over an sd."
    else:
        effect = (
            f"By a linear regression on the summaries, the tolerance shifts a mean by up to {shift:.2f} posterior sds, "
            f"and widens an sd by up to {widening:.0%}."
        )
    return [
        f"Tolerance reached: {particles.tolerance:.3g}, as the distance over {summaries:,} "
        f"summar{'y' if summaries == 1 else 'ies'}, each in units of its spread in the last simulations.",
        effect,
        f"The draws are worth at most {particles.ess:,.0f} independent ones. Whatever the summaries leave out of the "
        "data is lost, and nothing here can show how much that is.",
    ]


def doubts(particles: Particles, misses: PerSummary, names: list[str], unmet: float | None) -> list[str]:
    """`unmet` is a tolerance that was asked for and not reached."""
    found = []
    if far := [row for row in np.argsort(-np.abs(misses))[:_MOST_NAMED] if abs(misses[row]) > _FAR]:
        named = ", ".join(f"{names[row]} {-misses[row]:+.3g}" for row in far)
        found.append(
            f"The simulations stay far from the data. As data less simulations, in their sds: {named}. "
            "Either a better fit has not been found, or the simulator and the prior cannot make such data."
        )
    if unmet is not None:
        found.append(f"The run ended before the tolerance fell to {unmet:g}. Raise max_evaluations.")
    if is_blurred(particles):
        found.append(
            "The tolerance is too wide for these draws to be relied on. Raise max_evaluations, or use fewer "
            "summaries: about one for each parameter."
        )
    if particles.ess < LEAST_ESS:
        found.append(f"The ESS is {particles.ess:.0f}, below {LEAST_ESS}. Raise max_evaluations or ess.")
    return found
