"""DREAM(KZS) and exact Kalman samplers for Bayesian inverse problems.

Figures are in `kzs_jax.plots`, which is imported apart because it loads Matplotlib.
"""

from . import diagnostics, methods, moves
from ._api.abc import infer_abc
from ._api.calibration import Calibration, calibration
from ._api.compare import compare
from ._api.comparison import Comparison
from ._api.evidence import Evidence, evidence
from ._api.gradients import expectation, log_evidence
from ._api.infer import infer
from ._api.many import infer_many
from ._api.residual_checks import residual_checks
from ._api.result import Result, predictive
from ._api.results import Results
from ._api.run import run
from ._api.sample import sample
from ._api.saved import load, resume
from ._engine.start import HeadStart
from ._external import ExternalModel
from ._methods import AM, DRAM, DreamKZS, DreamZS, ExactKalman, KalmanHMC, KalmanJump, ManifoldHMC
from ._numpyro import from_numpyro
from ._pest import from_pest, to_pest
from ._problem.case import Case
from ._problem.noise.autoregressive import ARNoise, UniversalNoise
from ._problem.noise.base import GaussianNoise
from ._problem.noise.censoring import CensoredNoise
from ._problem.noise.counts import BinomialNoise, NegativeBinomialNoise, PoissonNoise
from ._problem.noise.families import AR1Noise, BoxCoxNoise, GeneralisedNoise, StudentTNoise
from ._problem.noise.limits import LimitsOfAcceptability
from ._problem.noise.spectral import WhittleNoise
from ._problem.priors.base import LogNormal, LogUniform, MultivariateNormal, Normal, TruncatedNormal, Uniform
from ._problem.priors.conditional import Conditional, Fixed
from ._problem.priors.discrete import Categorical, Integer
from ._problem.priors.families import Beta, Dirichlet, Gamma, InverseGamma, StudentT
from ._problem.priors.field import GaussianField
from ._problem.priors.periodic import Periodic
from ._problem.problem import Problem
from ._results.plan import Until
from ._results.predictive import prior_predictive
from ._results.verdict import ConvergenceWarning

__all__ = [
    "AM",
    "DRAM",
    "AR1Noise",
    "ARNoise",
    "Beta",
    "BinomialNoise",
    "BoxCoxNoise",
    "Calibration",
    "Case",
    "Categorical",
    "CensoredNoise",
    "Comparison",
    "Conditional",
    "ConvergenceWarning",
    "Dirichlet",
    "DreamKZS",
    "DreamZS",
    "Evidence",
    "ExactKalman",
    "ExternalModel",
    "Fixed",
    "Gamma",
    "GaussianField",
    "GaussianNoise",
    "GeneralisedNoise",
    "HeadStart",
    "Integer",
    "InverseGamma",
    "KalmanHMC",
    "KalmanJump",
    "LimitsOfAcceptability",
    "LogNormal",
    "LogUniform",
    "ManifoldHMC",
    "MultivariateNormal",
    "NegativeBinomialNoise",
    "Normal",
    "Periodic",
    "PoissonNoise",
    "Problem",
    "Result",
    "Results",
    "StudentT",
    "StudentTNoise",
    "TruncatedNormal",
    "Uniform",
    "UniversalNoise",
    "Until",
    "WhittleNoise",
    "calibration",
    "compare",
    "diagnostics",
    "evidence",
    "expectation",
    "from_numpyro",
    "from_pest",
    "infer",
    "infer_abc",
    "infer_many",
    "load",
    "log_evidence",
    "methods",
    "moves",
    "predictive",
    "prior_predictive",
    "residual_checks",
    "resume",
    "run",
    "sample",
    "to_pest",
]
