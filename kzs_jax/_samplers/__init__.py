from .adaptive_metropolis import AM, DRAM
from .dream import DreamKZS, DreamZS
from .exact_kalman import ExactKalman
from .kalman_hmc import KalmanHMC
from .kalman_jump import KalmanJump
from .manifold_hmc import ManifoldHMC

SETTINGS = (ExactKalman, KalmanHMC, ManifoldHMC, DreamKZS, DreamZS, AM, DRAM, KalmanJump)
