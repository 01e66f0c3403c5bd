"""One run of a control file's model."""

import dataclasses
import tempfile

import numpy as np
from jaxtyping import Float

from .._external.outcomes import Failure, Outcome
from .commands import CannotStart, last_output, run_commands
from .folders import Folders
from .inputs import Inputs
from .observations import Equation
from .outputs import Outputs
from .parameters import Parameters


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """From the adjustable parameters to the observations and then the prior information."""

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
