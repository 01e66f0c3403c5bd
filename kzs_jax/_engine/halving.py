"""Carrying a run on in smaller batches when the device runs out of memory."""

from collections.abc import Callable
from typing import TypeVar

from .._base.caution import caution
from .._base.device_memory import is_out_of_memory
from .._problem.model.posterior import Posterior
from .._results.record import Record
from .loop import Engine
from .memory import NO_MEMORY

Answer = TypeVar("Answer")


def halving(posterior: Posterior, work: Callable[[], Answer]) -> Answer:
    """`work()`, tried again with half as many model runs at once for as long as the memory runs out."""
    while True:
        try:
            return work()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if not posterior.can_halve:
                raise MemoryError(f"{NO_MEMORY} ({str(error).strip().splitlines()[0]})") from error
        # Outside the handler, whose traceback keeps the failed attempt's arrays on the device.
        posterior.halve()
        caution(f"The device ran out of memory. Going on with {posterior.at_once:,} model runs at once.")


def driven(
    posterior: Posterior, record: Record, engine_of: Callable[[Record], Engine], progress: bool
) -> tuple[Record, Engine]:
    """The finished record, and its engine. One that runs out of memory hands its last snapshot to the next."""

    def attempt() -> tuple[Record, Engine]:
        nonlocal record
        engine = engine_of(record)
        try:
            return engine.finish(progress), engine
        except Exception as error:
            if is_out_of_memory(error):
                record = engine.snapshot()
            raise

    return halving(posterior, attempt)
