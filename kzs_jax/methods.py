"""What a method of your own needs, for `kzs.infer(problem, methods=[...])`."""

from ._methods.knowledge import Context
from ._methods.protocol import Kernel, Method, Price, Step, Walkers, generation_key, metropolis_step

__all__ = ["Context", "Kernel", "Method", "Price", "Step", "Walkers", "generation_key", "metropolis_step"]
