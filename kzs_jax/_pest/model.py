"""A control file's model as a `forward`."""

from collections.abc import Mapping
from concurrent.futures import Executor, ThreadPoolExecutor

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .._base.extras import optional
from .._external import ExternalModel
from .._external.host import Host
from .._external.outcomes import Simulator
from . import vectors
from .parameters import Parameters
from .simulation import Simulation
from .text import listed


class PestModel(eqx.Module):
    """Attributes:
    observation_names: Of the predictions: the observations in the control file's order, then any prior information.
    """

    observation_names: tuple[str, ...] = eqx.field(static=True, repr=False)
    _simulation: Simulation = eqx.field(static=True, repr=False)
    _external: ExternalModel = eqx.field(repr=False)

    def __init__(self, simulation: Simulation, observation_names: tuple[str, ...], workers: int, scheduler: str | None):
        self.observation_names, self._simulation = observation_names, simulation
        function, executor = _placed(simulation, workers, scheduler)
        self._external = ExternalModel(function, len(observation_names), executor)

    @property
    def first_failure(self) -> str | None:
        """As for an `ExternalModel`."""
        return self._external.first_failure

    def __call__(self, parameters: Mapping[str, ArrayLike]) -> Float[Array, " data"]:
        names = [each.name for each in self._simulation.parameters.adjustable]
        if missing := [name for name in names if name not in parameters]:
            raise ValueError(f"The model needs a value for {listed(missing)}. PEST names are in lower case here.")
        # One vector crosses to the host far sooner than thousands of scalars.
        return self._external(vectors.joined([parameters[name] for name in names]))


def parameters_of(model: PestModel) -> Parameters:
    return model._simulation.parameters


def host_of(model: PestModel) -> Host:
    """It runs vectors of the adjustable parameters, with nothing to trace or compile."""
    return model._external._host


def _placed(simulation: Simulation, workers: int, scheduler: str | None) -> tuple[Simulator, Executor]:
    if scheduler is None:
        simulation.folders.require_room(workers)
        # Threads are enough, since each only waits for a program.
        return simulation.outcome, ThreadPoolExecutor(workers)
    optional("distributed", "dask")
    from .cluster import connect

    return connect(scheduler, simulation)
