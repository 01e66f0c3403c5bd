"""DREAM(KZS) and exact Kalman samplers for Bayesian inverse problems.

Figures are in `kzs_jax.plots`, which is imported apart because it loads Matplotlib.
"""

from . import diagnostics, moves
from ._case import Case
from ._external import ExternalModel
from ._gradients import expectation, log_evidence
from ._noise import GaussianNoise
from ._noise_families import AR1Noise, BoxCoxNoise, GeneralisedNoise, StudentTNoise
from ._plan import Until
from ._predictive import predictive
from ._priors import LogNormal, LogUniform, MultivariateNormal, Normal, TruncatedNormal, Uniform
from ._problem import Problem
from ._result import Result
from ._run import run
from ._sample import resume, sample
from ._samplers import AM, DRAM, DreamKZS, DreamZS, ExactKalman, KalmanHMC, KalmanJump, ManifoldHMC
from ._start import HeadStart
from ._storage import load
from ._verdict import ConvergenceWarning

__all__ = [
    "AM",
    "DRAM",
    "AR1Noise",
    "BoxCoxNoise",
    "Case",
    "ConvergenceWarning",
    "DreamKZS",
    "DreamZS",
    "ExactKalman",
    "ExternalModel",
    "GaussianNoise",
    "GeneralisedNoise",
    "HeadStart",
    "KalmanHMC",
    "KalmanJump",
    "LogNormal",
    "LogUniform",
    "ManifoldHMC",
    "MultivariateNormal",
    "Normal",
    "Problem",
    "Result",
    "StudentTNoise",
    "TruncatedNormal",
    "Uniform",
    "Until",
    "diagnostics",
    "expectation",
    "load",
    "log_evidence",
    "moves",
    "predictive",
    "resume",
    "run",
    "sample",
]
