"""Model runs for an estimate. It asks for them by yielding, so that the estimates of many data sets share batches."""

import dataclasses
import functools
import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._base.arrays import padded, take
from ..._base.compiling import optimised
from ..._base.devices import on_accelerator, outside_any_mesh
from ..._base.reading import float_type
from ..._external import Journal, notice_models, recording
from ..._geometry.mixture_em import Rows, Values
from ..._geometry.model import Model
from ..._many.chunks import Chunks
from ..._many.models import Group, Program

Answer = TypeVar("Answer")
# The runs in a batch where nothing else limits them, and the data sets that are worked on at a time.
WIDEST, _TOGETHER = 1024, 64


class Request(NamedTuple):
    positions: Rows
    with_gradients: bool


Asking = Generator[Request, tuple[Values, Any], Answer]
"""It is sent the log density at each position, and the gradients if it asked for them."""


@dataclasses.dataclass
class Runs:
    """Attributes:
    width: Runs are made, and paid for, in whole batches of so many.
    has_gradient: Asked only when gradients would help, since the answer takes a trace.
    """

    cap: int
    width: int = 1
    has_gradient: Callable[[], bool] = lambda: False
    spent: int = 0
    batches: int = 0

    def affordable(self, calls: int = 1) -> int:
        """The most positions in each of so many calls."""
        return (self.cap - self.spent) // calls // self.width * self.width

    def filled(self, count: float) -> int:
        """Up to whole batches."""
        return math.ceil(count / self.width) * self.width

    def at(self, positions: Rows, with_gradients: bool = False) -> Asking[tuple[Values, Rows]]:
        """A position that is not finite has no density, and takes no run."""
        rows = np.isfinite(positions).all(axis=1)
        values, gradients = np.full(len(rows), -np.inf), np.zeros(positions.shape if with_gradients else (len(rows), 0))
        if count := int(rows.sum()):
            self.spent, self.batches = self.spent + self.filled(count), self.batches + 1
            values[rows], gradients[rows] = yield Request(positions[rows], with_gradients)
        return values, gradients


def alone(model: Model, asking: Asking[Answer]) -> Answer:
    def serve(requests: dict[int, Request]) -> list[tuple[Values, Any]]:
        ((positions, with_gradients),) = requests.values()
        points, gradients = model.gradients(positions) if with_gradients else (model.run(positions), 0)
        return [(np.asarray(points.log_density), gradients)]

    return answers([asking], serve)[0]


def together(
    group: Group, members: list[int], asking: Callable[[int], Asking[Answer]], batch: int | None
) -> dict[int, Answer]:
    """The positions that these data sets want go end to end, in batches of one width."""
    found: dict[int, Answer] = {}
    with outside_any_mesh(), recording(Journal()) as journal:
        notice_models(group.point.traced.jaxpr)
        chunks = Chunks(group, None, batch, journal.tally, journal.clear)
        width = min(chunks.lanes * chunks.at_once, WIDEST) if on_accelerator() else chunks.piece
        for start in range(0, len(members), _TOGETHER):
            some = members[start : start + _TOGETHER]
            # Padded, so that the last few need no program of their own.
            own = jax.device_put(group.own(padded(np.array(some), _TOGETHER).tolist()))
            serve = functools.partial(_pooled, chunks, own, width)
            found |= zip(some, answers(list(map(asking, some)), serve), strict=True)
    return found


def _pooled(chunks: Chunks, own: PyTree, width: int, requests: dict[int, Request]) -> list[tuple[Values, Any]]:
    counts = [len(request.positions) for request in requests.values()]
    owners, parts = np.repeat(list(requests), counts).astype(np.int32), []
    positions = np.concatenate([request.positions for request in requests.values()], dtype=float_type())
    for start in range(0, len(owners), width):
        rows = padded(np.arange(start, min(start + width, len(owners))), width)
        # The tally tells padding by its repeats.
        with chunks.tally.batch(rows[:, None], is_whole=True):
            parts.append(np.asarray(_log_densities(chunks.group.point, own, owners[rows], positions[rows])))
        chunks.between()
    return [(values, 0) for values in np.split(np.concatenate(parts), np.cumsum(counts))[:-1]]


@optimised
def _log_densities(point: Program, own: PyTree, owners: Int[Array, " rows"], positions: Float[Array, "rows k"]) -> Any:
    return jax.vmap(point)(take(own, owners), positions).log_density


def answers(each: list[Asking[Answer]], serve: Callable[[dict[int, Request]], list[Any]]) -> list[Answer]:
    """In rounds. `serve` gives a reply to each request of a round, in their order."""
    ended: dict[int, Answer] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(each)))
    while replies:
        requests = {}
        for number, reply in replies.items():
            try:
                # Failed runs have a log density of minus infinity, and their differences are rejected as NaN.
                with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                    requests[number] = each[number].send(reply)
            except StopIteration as end:
                ended[number] = end.value
        replies = dict(zip(requests, serve(requests), strict=True)) if requests else {}
    return [ended[number] for number in range(len(each))]
