"""The exact posterior of a Brownian path whose step and noise are both LogNormal(0, 2)."""

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from .judging import Reference


def brownian_moments(data: Float[np.ndarray, " steps"]) -> Reference:
    """Of the path, the step and the noise. Given the two scales the path is Gaussian, so a grid of those is enough."""
    seen, times = ~np.isnan(data), np.arange(1, len(data) + 1)
    logs = np.linspace(-11, 5, 400)
    step, noise = (np.exp(axis).reshape(-1, 1) for axis in np.meshgrid(logs, logs))
    walk = np.minimum(times[:, None], times)
    values, axes = np.linalg.eigh(walk[seen][:, seen])
    turned, links, variances = data[seen] @ axes, walk[:, seen] @ axes, step**2 * values + noise**2
    log_prior = -(np.log(step) ** 2 + np.log(noise) ** 2) / 8
    weights = softmax(log_prior[:, 0] - np.sum(turned**2 / variances + np.log(variances), axis=1) / 2)
    means = np.hstack([step**2 * turned / variances @ links.T, step, noise])
    spreads = np.pad(step**2 * times - step**4 / variances @ links.T**2, ((0, 0), (0, 2)))
    mean = weights @ means
    return Reference(mean, 0 * mean, np.sqrt(weights @ (spreads + (means - mean) ** 2)))
