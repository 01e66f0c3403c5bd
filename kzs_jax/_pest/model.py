"""A control file's model as a `forward`."""

import dataclasses
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._external import ExternalModel
from .._external.outcomes import Failure, Outcome
from . import vectors
from .commands import CannotStart, last_output, run_commands
from .folders import Folders
from .inputs import Inputs
from .observations import Equation
from .outputs import Outputs
from .parameters import Parameters
from .text import listed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """One run, from the adjustable parameters to the observations and then the prior information."""

    parameters: Parameters
    inputs: Inputs
    commands: list[str]
    outputs: Outputs
    equations: list[Equation]
    folders: Folders
    timeout: float | None

    def __call__(self, adjustable: Float[np.ndarray, " k"]) -> Float[np.ndarray, " data"]:
        with self.folders.borrowed() as folder, tempfile.TemporaryFile() as log:
            self.outputs.delete(folder)
            self.inputs.write(folder, adjustable)
            try:
                run_commands(self.commands, folder, log, self.timeout)
                simulated = self.outputs.read(folder)
            except (ValueError, TimeoutError) as error:
                kind = TimeoutError if isinstance(error, TimeoutError) else RuntimeError
                raise kind(f"{error} {last_output(log)}") from error
        transformed = self.parameters.transformed(adjustable)
        return np.append(simulated, [transformed[each.columns] @ each.factors for each in self.equations])

    def outcome(self, adjustable: Float[np.ndarray, " k"]) -> Outcome:
        """A traceback would show only this package's lines, so a failure is told without one."""
        try:
            return self(adjustable)
        except (RuntimeError, TimeoutError) as error:
            return Failure(str(error), isinstance(error.__cause__, CannotStart))


class PestModel(eqx.Module):
    """Attributes:
    observation_names: Of the predictions: the observations in the control file's order, then any prior information.
    """

    observation_names: tuple[str, ...] = eqx.field(static=True, repr=False)
    _simulation: Simulation = eqx.field(static=True, repr=False)
    _external: ExternalModel = eqx.field(repr=False)

    def __init__(self, simulation: Simulation, observation_names: tuple[str, ...], workers: int):
        self.observation_names, self._simulation = observation_names, simulation
        # Threads are enough, since each only waits for a program.
        self._external = ExternalModel(simulation.outcome, len(observation_names), ThreadPoolExecutor(workers))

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
