"""Problems with whole numbers whose posteriors are known: given those, each is linear and Gaussian."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

import kzs_jax as kzs
from posteriors import assert_means

DAYS = np.arange(101)
SCALE = 3.0


class Known(NamedTuple):
    """`design(choice, xp)` is the matrix that takes the levels to the predictions."""

    prior: Any
    choices: np.ndarray
    log_prior: np.ndarray
    design: Any
    data: np.ndarray
    sd: float

    def predict(self, p, xp=jnp):
        return self.design(p["choice"], xp) @ p["levels"]

    def problem(self, forward=None, **more):
        levels = kzs.Normal(0, SCALE, shape=self.design(self.choices[0], np).shape[1])
        prior = {"choice": self.prior, "levels": levels} | more
        return kzs.Problem(forward or self.predict, prior, self.data, kzs.GaussianNoise(self.sd))

    def exact(self):
        """Each choice's probability, the levels' first two moments, and the log evidence."""
        logs, moments = [], []
        for choice in self.choices:
            matrix = self.design(choice, np) / self.sd
            cov = np.linalg.inv(matrix.T @ matrix + np.eye(matrix.shape[1]) / SCALE**2)
            mean = cov @ matrix.T @ self.data / self.sd
            squares = self.data @ self.data / self.sd**2 - mean @ np.linalg.solve(cov, mean)
            logs.append((np.linalg.slogdet(cov / SCALE**2)[1] - squares) / 2)
            moments.append(np.concatenate([mean, mean**2 + np.diag(cov)]))
        logs = np.array(logs) + self.log_prior - len(self.data) * np.log(self.sd * np.sqrt(2 * np.pi))
        return softmax(logs), softmax(logs) @ np.array(moments), np.logaddexp.reduce(logs)

    def check(self, result):
        """The probability of every likely choice and of all the others together, and the levels' moments."""
        probabilities, moments, _ = self.exact()
        drawn, levels = np.asarray(result.draws["choice"]), np.asarray(result.draws["levels"], float)
        assert drawn.dtype.kind == "i"
        likely = probabilities > 0.03
        hits = (drawn.reshape(*drawn.shape[:2], 1, -1) == self.choices[likely].reshape(likely.sum(), -1)).all(axis=-1)
        if probabilities.max() > 1 - 1e-6:
            assert hits.all()
        elif (rest := probabilities[~likely].sum()) > 0.03:
            assert_means(np.dstack([hits, ~hits.any(axis=-1)]), np.append(probabilities[likely], rest))
        else:
            assert_means(hits, probabilities[likely])
        assert_means(np.concatenate([levels, levels**2], axis=-1), moments)


def change_point(signal, sd=1.0, noise=1.0):
    """The second level begins on one of 100 days."""
    data = signal + noise * sd * np.random.default_rng(5).normal(size=len(DAYS))

    def design(day, xp):
        return xp.stack([day > DAYS, day <= DAYS], axis=1).astype(float)

    return Known(kzs.Integer(1, 100), DAYS[1:], np.full(100, -np.log(100)), design, data, sd)


def one_peak():
    return change_point(1.0 * (DAYS >= 37))


def two_peaks():
    """A pulse: the change is at its start or at its end, with the levels the other way round."""
    return change_point(2.0 * ((DAYS >= 25) & (DAYS < 76)) + 0.006 * (DAYS < 25), sd=0.5, noise=0)


def one_value():
    return change_point(4.0 * (DAYS >= 80), sd=0.2)


def far_choices():
    """Of twelve curves, the second and the tenth fit, with amplitudes of opposite sign. One has no prior mass."""
    curves = np.random.default_rng(1).normal(size=(12, 20))
    curves[9] = -0.5 * curves[1]
    probabilities = np.array([3, 0.02, 1, 1, 0, 1, 2, 1, 1, 0.02, 1, 1]) / 12.04

    def design(choice, xp):
        return xp.stack([xp.asarray(curves)[choice], xp.ones(20)], axis=1)

    with np.errstate(divide="ignore"):
        return Known(kzs.Categorical(probabilities), np.arange(12), np.log(probabilities), design, curves[1] + 1, 0.1)


def two_changes():
    """Too many pairs of days to list, and each set of levels has a twin with the days swapped."""
    pairs = np.array(list(itertools.product(range(1, 101), repeat=2)))
    data = 2.0 * (DAYS >= 30) - 3.0 * (DAYS >= 70) + np.random.default_rng(2).normal(size=len(DAYS))

    def design(days, xp):
        return xp.stack([DAYS >= 0, days[0] <= DAYS, days[1] <= DAYS], axis=1).astype(float)

    return Known(kzs.Integer(1, 100, shape=2), pairs, np.full(len(pairs), -np.log(len(pairs))), design, data, 1.0)


def switches(count=12):
    """Which of several inputs act."""
    random = np.random.default_rng(3)
    inputs, choices = random.normal(size=(40, count)), np.array(list(itertools.product((0, 1), repeat=count)))
    data = inputs[:, :3] @ [1.0, -0.6, 0.45] + random.normal(size=40)
    log_prior = np.full(len(choices), -count * np.log(2))
    return Known(kzs.Categorical([0.5, 0.5], shape=count), choices, log_prior, lambda on, xp: inputs * on, data, 1.0)
