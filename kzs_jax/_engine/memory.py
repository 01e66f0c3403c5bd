"""Refusing, before any work, a run that cannot fit in memory."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._base.arrays import MOST_VALUES
from .._base.device_memory import free_memory, memory_statistics
from .._base.host_memory import host_memory
from .._results.plan import FEWEST_SHORT_CHAINS, SUPERCHAINS, Plan

NO_MEMORY = (
    "The device ran out of memory, and the model's batches cannot be made smaller. Use fewer chains or float32, "
    "or a device with more memory."
)
# A segment's buffers are cleared at each call, so they are kept small, but long enough to hide the call's own cost.
_SEGMENT_VALUES, _LONGEST_SEGMENT = 2**21, 1024
# The state going into a segment, the one coming out, and a move's working copies.
_STATE_COPIES = 4
# Many short chains' moves hold many copies of their positions and residuals, and the model needs room too.
_BYTES_PER_VALUE = 256


def chunk_capacity(chains: int, k: int) -> int:
    return max(1, min(_LONGEST_SEGMENT, _SEGMENT_VALUES // (chains * k)))


def many_chains(batch: int, values: int, devices: int) -> int | None:
    """As many chains of so many values as a batch and the memory allow, unless that is too few for superchains."""
    count = min(batch, devices * int(min(MOST_VALUES // 2, free_memory() / _BYTES_PER_VALUE)) // values)
    count -= count % math.lcm(SUPERCHAINS, devices)
    return count if count >= FEWEST_SHORT_CHAINS else None


def require_room(
    plan: Plan, k: int, draws: int, keep_warmup: bool, state: PyTree, on_device: bool = False, warming: int = 0
) -> None:
    """`state` holds shapes, and `warming` counts the further numbers that the warm-up holds at once.

    With `on_device` the draws stay on the device, as they do in `kzs.run`.
    """
    width = jnp.dtype(jnp.result_type(float)).itemsize
    kept = (draws + keep_warmup * plan.warmup) // plan.thin
    record = plan.chains * (kept * k * width + (plan.warmup + draws) * (3 * width + 2))
    working = _STATE_COPIES * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    statistics = memory_statistics()
    host = host_memory()
    device = statistics.get("bytes_limit", host)
    if (peak := working + warming * width) > device:
        raise MemoryError(
            f"{plan.title} with {plan.chains:,} chains and {k:,} parameters needs about {_size(peak)} of working "
            f"memory, and the device has {_size(device)}. Use fewer chains or float32. For many parameters, "
            "KalmanHMC needs the least, and less with a lower max_rank."
        )
    if on_device or "bytes_limit" not in statistics:
        needed, available = record * (1 + on_device) + working, device
    else:
        needed, available = record, host
    if needed > available:
        thin = math.ceil(2 * plan.thin * needed / available)
        raise MemoryError(
            f"Keeping {kept:,} draws of {k:,} parameters for {plan.chains:,} chains needs about {_size(needed)} of "
            f"memory, and there is {_size(available)}. Use thin={thin} or more, fewer draws or fewer chains."
        )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"
