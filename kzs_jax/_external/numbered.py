"""Many outside models as one that takes a model's number too, so that all their runs can share a batch."""

import copy
import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from .batches import runner_for
from .callback import call_outside
from .host import Host
from .model import ExternalModel
from .outcomes import Simulator


@dataclasses.dataclass(frozen=True, eq=False)
class _ByNumber:
    functions: dict[int, Simulator]
    shape: tuple[int, ...]
    batched: bool

    def __call__(self, arguments: tuple[Any, PyTree]) -> Any:
        numbers, parameters = arguments
        if not self.batched:
            return self.functions[int(numbers)](parameters)
        outputs = np.empty((len(numbers), *self.shape))
        for number in np.unique(numbers):
            rows = numbers == number
            own = jax.tree.map(lambda leaf, rows=rows: leaf[rows] if isinstance(leaf, np.ndarray) else leaf, parameters)
            outputs[rows] = np.reshape(self.functions[int(number)](own), (-1, *self.shape))
        return outputs


class _Numbered(eqx.Module):
    model: ExternalModel
    number: Int[Array, ""]

    def __call__(self, parameters: PyTree) -> PyTree:
        return self.model((self.number, parameters))


def numbered(forwards: dict[int, Any]) -> dict[int, _Numbered]:
    """For those that are `ExternalModel`s which differ in their functions alone. Any adjoint is left out."""
    alike: dict[Any, dict[int, ExternalModel]] = {}
    for number, model in forwards.items():
        if isinstance(model, ExternalModel):
            host = model._host
            settings = id(host.runner.executor), host.runner.timeout, host.batched, model._structure, model._shapes
            alike.setdefault(settings, {})[number] = model
    found: dict[int, _Numbered] = {}
    for models in alike.values():
        if len({model._host for model in models.values()}) > 1:
            host = (joint := copy.copy(next(iter(models.values()))))._host
            functions = _ByNumber(
                {n: model._host.runner.function for n, model in models.items()}, host.shape, host.batched
            )
            runner = runner_for(functions, host.runner.executor, host.runner.timeout)
            object.__setattr__(joint, "_host", Host(runner, host.shape, host.batched))
            object.__setattr__(joint, "_call", call_outside)
            found |= {number: _Numbered(joint, jax.device_put(np.int32(number))) for number in models}
    return found
