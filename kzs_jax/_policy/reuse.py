"""Taking the tuned sampler out of a run's state."""

from .._base.arrays import host_array
from .._methods import KalmanHMC, ManifoldHMC
from .._methods.mixture_moves import MixtureMoves, jumps_for
from .._methods.pooled import Pooled
from .._methods.protocol import Walkers
from .._methods.tuned import Reused, Tuned
from .._results.plan import Automatic
from .._results.record import Record
from . import schedule, state


def tuned_sampler(record: Record) -> Tuned:
    settings = record.plan.sampler
    record.require_state(single=False)
    if not record.has_begun or record.generations < max(record.plan.warmup, 1):
        raise ValueError("This run ended in warm-up, so it has no tuned sampler yet. Finish it with kzs.resume.")
    if not isinstance(settings, Automatic):
        last = schedule.state_from(settings, record.state)
        if not isinstance(settings, Reused):
            last = schedule.frozen(settings, last)
            settings = Reused(settings, isinstance(settings, KalmanHMC | ManifoldHMC))
        peaks = last.chains.position[..., :0, :] if last.peaks is None else last.peaks
        return Tuned(settings, last.kernel, last.walkers, last.jumps, last.table, peaks)
    _, chains, trials, methods, knowledge, *_ = state.state_from(settings.methods, record.state)
    method = settings.methods[int(trials.method)]
    _, kernel, carried = methods[method.name]
    assert knowledge is not None and kernel is not None
    if isinstance(method, Pooled):
        method, kernel = method.as_steps(kernel)
    peaks, jumps = host_array(knowledge.modes.peaks, chains.position.dtype), jumps_for(knowledge)
    follows = knowledge.table is None and (jumps is not None or isinstance(method, MixtureMoves))
    reused, walkers = Reused(method, bool(trials.derivatives)), Walkers(chains, carried)
    return Tuned(
        reused,
        kernel,
        walkers,
        None if isinstance(method, MixtureMoves) else jumps,
        knowledge.table,
        peaks[: len(peaks) * follows],
    )
