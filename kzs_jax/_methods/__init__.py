"""The algorithms, each behind the protocol in `protocol.py`."""

from .adaptive_metropolis import AM, DRAM
from .dream import DreamKZS, DreamZS
from .exact_kalman import ExactKalman
from .flow_hmc import FlowHMC
from .kalman_hmc import KalmanHMC
from .kalman_jump import KalmanJump
from .manifold_hmc import ManifoldHMC
from .mixture_moves import MixtureMoves
from .normal_draws import NormalDraws
from .smc import TemperedSMC
from .subspace_mixture import SubspaceMixture
from .surrogate.method import SurrogateMoves

__all__ = ["AM", "BUILT_IN", "DRAM", "DreamKZS", "DreamZS", "ExactKalman", "KalmanHMC", "KalmanJump", "ManifoldHMC"]

# What `infer` chooses among. A saved run keeps its own list, so a new method may go anywhere in this one.
BUILT_IN = (
    MixtureMoves(),
    SubspaceMixture(),
    ExactKalman(),
    KalmanHMC(target_acceptance=0.9, max_steps=256),
    ManifoldHMC(),
    SurrogateMoves(),
    TemperedSMC(),
    FlowHMC(),
    NormalDraws(),
)
