"""`kzs.infer`: the posterior, with no settings."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._base.checks import is_traced, require_count, require_positive
from .._base.devices import ACCELERATOR_BATCH, chain_mesh, on_accelerator, outside_any_mesh
from .._base.keys import KeyWords, key_words
from .._base.time_limit import TimeLimit
from .._engine.checkpoints import Checkpointer
from .._engine.loop import ENDLESS, Engine, calling
from .._engine.memory import many_chains
from .._engine.start import HeadStart, Start, as_start
from .._methods import BUILT_IN, ExactKalman
from .._methods.mixture_moves import MixtureMoves
from .._methods.protocol import Method
from .._methods.saved import encoded
from .._policy.automatic import Infer
from .._policy.checking import asking
from .._policy.ensemble import BATCH
from .._problem.model.posterior import Posterior
from .._problem.noise.base import LIMITS
from .._problem.points import point_count, to_positions
from .._problem.problem import Problem, has_many_data, variables_of
from .._results.plan import Automatic, Goal, Plan, Until
from .._results.record import Record
from .._results.verdict import LARGEST_RHAT
from .launch import concluded, empty_record
from .result import Result

# Vehtari and others (2021) ask for an ESS of 400.
_ESS, DEFAULT_CAP = 400, 1_000_000
# Few chains have less warm-up to pay for, and more would leave each too short for R-hat.
_FEWEST_CHAINS, _USUAL_CHAINS, _MOST_CHAINS = 4, 8, 32
# Without derivatives a batch is shared out among the chains, and each weighs only its own share.
_MOST_POOLS = 16
# For an outside model that takes whole batches, and so has no workers to count.
_WHOLE_BATCH = 1024
# The default cap leaves room for this many batches, and the default batch for at least this many.
_AMPLE_BATCHES, _FEWEST_BATCHES = 8000, 1000
# A cap that leaves each chain fewer runs than this gets fewer chains.
_LEAST_RUNS_EACH = 20
# The finding by which a resumed run knows that it was given derivatives=True.
INSISTS = "insists_on_derivatives"
# Gradients and surrogates cannot see the edge of a flat likelihood.
_NEED_A_SMOOTH_DENSITY = set(map(type, BUILT_IN)) - {MixtureMoves, ExactKalman}


def infer(
    problem: Problem,
    key: Any = 0,
    *,
    ess: float = _ESS,
    rhat: float | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    thoroughness: float = 1.0,
    derivatives: bool | None = None,
    coarse: Callable[[PyTree], PyTree] | None = None,
    batch: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    overwrite: bool = False,
    mesh: Mesh | None = None,
    start: PyTree = None,
    progress: bool = True,
    methods: Sequence[Method] = (),
) -> Result:
    """Find the modes, choose the moves by trial, and draw until the posterior can be trusted.

    It warns with `ConvergenceWarning` if the run has not converged.

    Args:
        problem: What to infer.
        key: An integer or a JAX key. The same key gives the same draws.
        ess: Stop at this bulk and tail ESS, for every parameter and every mode's weight, once the run has converged.
        rhat: A limit on R-hat that is tighter than the verdict's own.
        max_evaluations: The cap on model runs; by default a million, or 8,000 for each chain.
            Warm-up takes no more than about half. A cap that is too low for an exact answer gives an approximate one.
        max_seconds: Stop after about this long, with an approximate result that `resume` can finish.
        thoroughness: How hard to check for lost modes. At 10 the check makes about ten times as many runs.
        derivatives: None uses them if the model has them, False never does, and True raises unless they
            can be used. Without them, the runs are spent as sparingly as on a slow simulator.
        coarse: A cheap version of `forward`, such as a coarser grid: a JAX function or an `ExternalModel`. It saves
            runs of the model, and the draws stay exact however wrong it is. It implies `derivatives=False`.
        batch: How many runs can go at once. By default it follows the device, or an outside model's executor.
        checkpoint: A file to save the run to: at the start, every `checkpoint_seconds`, and at the end.
        overwrite: Allow `checkpoint` to replace an existing file.
        mesh: A JAX device mesh to share the runs over.
        start: Parameters in the prior's tree, or a few sets along a first axis, to search from besides prior draws.
        progress: Show a progress bar.
        methods: Your own, to choose among besides the built-in ones. The first that can serve gets the first trial.

    Example:
        ```python
        problem = kzs.Problem(lambda x: x**2, kzs.Normal(0.3, 1), data=4.0, noise=kzs.GaussianNoise(0.1))
        result = kzs.infer(problem, key=0, progress=False)
        assert result.converged and len(result.modes) == 2
        ```
    """
    if is_traced((problem, key, start)):
        raise TypeError(
            "kzs.infer decides on the host, so it cannot be used inside jit, vmap or grad. "
            "Use kzs.run, with sampler=result.sampler."
        )
    options = Options.checked(ess, rhat, max_evaluations, thoroughness, derivatives, coarse, batch, mesh, methods)
    limit, checkpointer = time_limit(max_seconds), Checkpointer(checkpoint, checkpoint_seconds, overwrite, options.mesh)
    with outside_any_mesh():
        words = key_words(key)
    return inferred(problem, words, options, start, checkpointer, limit, progress)


class Options(NamedTuple):
    """`infer`'s arguments, checked.

    Attributes:
        has_cap: Whether the cap in `until` is the user's. The default follows the number of chains.
        methods: With the built-in ones.
    """

    until: Until
    has_cap: bool
    thoroughness: float
    derivatives: bool | None
    coarse: Callable[[PyTree], PyTree] | None
    batch: int | None
    mesh: Mesh | None
    methods: tuple[Method, ...]

    @staticmethod
    def checked(
        ess: float,
        rhat: float | None,
        cap: int | None,
        thoroughness: float,
        derivatives: bool | None,
        coarse: Callable[[PyTree], PyTree] | None,
        batch: int | None,
        mesh: Mesh | None,
        methods: Sequence[Method],
    ) -> "Options":
        until, candidates = targets(ess, rhat, cap), _with_built_in(methods)
        require_positive(thoroughness, "thoroughness")
        if derivatives not in (None, True, False):
            raise TypeError(f"derivatives must be None, True or False, not {derivatives!r:.60}.")
        if coarse is not None:
            if derivatives:
                raise ValueError("coarse serves in place of derivatives. Give coarse or derivatives=True, not both.")
            derivatives = False
        batch = None if batch is None else require_count(batch, "batch", 1)
        mesh = chain_mesh(mesh, getattr(mesh, "size", 1))
        return Options(until, cap is not None, thoroughness, derivatives, coarse, batch, mesh, candidates)


def time_limit(max_seconds: float | None) -> TimeLimit:
    if max_seconds is not None:
        require_positive(max_seconds, "max_seconds")
    return TimeLimit(max_seconds)


def inferred(
    problem: Problem,
    key: KeyWords,
    options: Options,
    start: PyTree,
    checkpointer: Checkpointer,
    limit: TimeLimit,
    progress: bool,
) -> Result:
    until, has_cap, thoroughness, derivatives, coarse, batch, mesh, candidates = options
    devices = 1 if mesh is None else mesh.size
    wanted = _USUAL_CHAINS if batch is None else max(batch, _FEWEST_CHAINS)
    probe = _multiple(min(wanted, _MOST_CHAINS), devices)
    with calling(problem, mesh, probe) as (posterior, journal):
        posterior.coarse = coarse
        if derivatives is None and _has_no_derivatives(posterior, probe):
            derivatives = False
        if any(noise.family == LIMITS for _, _, noise in variables_of(posterior.problem)):
            candidates = tuple(one for one in candidates if type(one) not in _NEED_A_SMOOTH_DENSITY)
        elif derivatives is not False and not journal.in_use and has_many_data(posterior.problem):
            posterior.sum_residuals()
        if batch is None:
            on_cpu = not on_accelerator() or journal.in_use
            wanted = max(wanted, journal.workers if on_cpu else ACCELERATOR_BATCH)
            wanted = _WHOLE_BATCH if journal.is_batched and derivatives is False else wanted
        chains = _multiple(min(wanted, _MOST_POOLS if derivatives is False else _MOST_CHAINS), devices)
        width = _multiple(batch if batch else wanted, devices) if derivatives is False else chains
        if derivatives is not False:
            # A default must leave a given cap some room.
            most = wanted if batch or not has_cap else min(wanted, until.max_evaluations // _FEWEST_BATCHES)
            chains = many_chains(most, posterior.size + posterior.rows, devices) or chains
        if not has_cap:
            until = dataclasses.replace(until, max_evaluations=max(DEFAULT_CAP, _AMPLE_BATCHES * chains))
        if until.max_evaluations < _LEAST_RUNS_EACH * chains:
            chains = _multiple(
                int(np.clip(until.max_evaluations // _LEAST_RUNS_EACH, _FEWEST_CHAINS, _USUAL_CHAINS)), devices
            )
            width = width if derivatives is False else chains
        if derivatives:
            posterior.insists_on_derivatives = True
            posterior.gradients(width, "derivatives=True", "Leave it out.")
        settings = Automatic(derivatives is not False, width, candidates)
        record = empty_record(posterior, key, Plan(settings, chains, ENDLESS, 1), Goal(None, until), False)
        given = {name: np.asarray(value) for name, value in ((INSISTS, derivatives), (BATCH, batch)) if value}
        record = dataclasses.replace(record, findings=record.findings | given)

        def engine_of(record: Record) -> Engine:
            points = _starting_points(posterior, start, chains)
            return Engine(posterior, journal, record, Infer, checkpointer, points, limit)

        return concluded(posterior, asking(record, thoroughness), engine_of, progress)


def targets(ess: float = _ESS, rhat: float | None = None, max_evaluations: int | None = None) -> Until:
    require_positive(ess, "ess")
    if rhat is not None and not rhat > 1:
        raise ValueError(f"rhat must be above 1, such as 1.01, not {rhat!r}.")
    cap = DEFAULT_CAP if max_evaluations is None else require_count(max_evaluations, "max_evaluations", 1)
    return Until(cap, min(rhat or LARGEST_RHAT, LARGEST_RHAT), ess)


def _with_built_in(methods: Sequence[Method]) -> tuple[Method, ...]:
    if not isinstance(methods, list | tuple) or not all(
        isinstance(getattr(one, "name", 0), str) and isinstance(one, Method) for one in methods
    ):
        raise TypeError(
            f"methods must be a list of named kzs.methods.Method objects, such as [Mine()], not {methods!r:.60}."
        )
    names = [method.name for method in (*BUILT_IN, *methods)]
    if len(set(names)) < len(names):
        raise ValueError(f"Each method needs a name of its own, and these are {names}.")
    # Settings that cannot be saved are refused before any run.
    encoded(tuple(methods))
    return (*BUILT_IN, *methods)


def _has_no_derivatives(posterior: Posterior, width: int) -> bool:
    """For certain, and before any run: it leaves JAX, and no rule says how to differentiate that."""
    if posterior.evaluator(width).local.calls_host:
        try:
            posterior.gradients(width)
        except TypeError:
            return True
    return False


def _starting_points(posterior: Posterior, start: PyTree, chains: int) -> Start:
    if start is None or isinstance(start, HeadStart):
        return as_start(posterior, start, chains)
    if (count := point_count(posterior.problem, start)) > chains:
        raise ValueError(f"start has {count} points, and there are {chains} chains. Give fewer, or a larger batch.")
    return jnp.resize(to_positions(posterior.problem, start, count), (chains, posterior.size))


def _multiple(count: int, devices: int) -> int:
    return count + -count % devices
