"""`kzs.infer_many`: a checked posterior for each of many data sets."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PyTree

from .._base.caution import caution
from .._base.checks import is_traced, require_positive
from .._base.keys import key_words
from .._engine.checkpoints import Checkpointer, FileName
from .._engine.start import HeadStart
from .._many import collection
from .._many.collection import Collection, Settings
from .._many.inputs import as_inputs, as_labels, count_of
from .._methods import BUILT_IN
from .._methods.protocol import Method
from .._problem.problem import Problem
from .._results.plan import Until, with_targets
from .._results.verdict import ConvergenceWarning
from .data_sets import DataSets, keys_of
from .infer import Options, time_limit
from .many_runs import Runs
from .result import with_methods
from .results import Results, collection_of
from .same_problem import require_same_precision
from .sample import checked_until, reopened


def infer_many(
    make_problem: Callable[[PyTree], Problem],
    inputs: PyTree,
    key: Any = 0,
    *,
    labels: Sequence[Any] | None = None,
    ess: float = 400,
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
) -> Results:
    """Infer each of many data sets, all together on the device. Each gets its own posterior and its own verdict.

    A data set that is empty or fails is reported in `errors`, and stops no other. It warns with
    `ConvergenceWarning` if any has not converged. The arguments that are not listed are those of `infer`.

    Args:
        make_problem: Builds the `Problem` of one data set, from its row of `inputs`.
        inputs: An array or a tree of them, each with a row for each data set. Pad shorter records with NaN.
        labels: A name for each data set. By default those of pandas' rows, or else the indices.
        max_evaluations: The cap on model runs for each data set.
        max_seconds: For all of them. `kzs.resume(make_problem, results)` finishes the rest.
        mesh: A JAX device mesh to share the data sets over.

    Example:
        ```python
        def make_problem(datum):
            return kzs.Problem(lambda x: x**2, kzs.Normal(0.3, 1), datum, kzs.GaussianNoise(0.1))


        results = kzs.infer_many(make_problem, np.array([3.5, 4.0, 4.5]), key=0, progress=False)
        assert results.converged.all() and len(results[1].modes) == 2
        ```
    """
    if is_traced((inputs, key, start)):
        raise TypeError("kzs.infer_many decides on the host, so it cannot be used inside jit, vmap or grad.")
    _require_function(make_problem)
    if isinstance(start, HeadStart):
        raise TypeError("kzs.infer_many searches from many starts anyway. Give start as parameters, or leave it out.")
    options = Options.checked(ess, rhat, max_evaluations, thoroughness, derivatives, coarse, batch, mesh, methods)
    limit, arrays = time_limit(max_seconds), as_inputs(inputs)
    names, until = as_labels(labels, inputs, count_of(arrays)), options.until
    checkpointer = Checkpointer(checkpoint, checkpoint_seconds, overwrite, options.mesh, collection.save)
    cap = until.max_evaluations if options.has_cap else None
    settings = Settings(float(until.ess), float(until.rhat), cap, float(thoroughness), derivatives, options.batch)
    data_sets = DataSets(make_problem, arrays, keys_of(key_words(key), len(names)), options, start)
    whole = Collection(data_sets.records, names, data_sets.errors, settings, arrays, start, {})
    return _concluded(Runs(data_sets, whole, checkpointer, limit).finish(progress), data_sets)


def resume_many(
    make_problem: Any,
    results: Results,
    inputs: PyTree,
    until: Until | None,
    thoroughness: float | None,
    coarse: Callable[[PyTree], PyTree] | None,
    batch: int | None,
    mesh: Mesh | None,
    saving: tuple[FileName, float, bool],
    progress: bool,
) -> Results:
    saved, (path, seconds, overwrite) = collection_of(results), saving
    inputs = inputs_again(make_problem, saved, inputs)
    settings = saved.settings._replace(batch=batch or saved.settings.batch)
    if (until := checked_until(until)) is not None:
        until = with_targets(until, settings.rhat, settings.ess)
        settings = settings._replace(
            ess=float(until.ess), rhat=float(until.rhat), max_evaluations=int(until.max_evaluations)
        )
    if thoroughness is not None:
        require_positive(thoroughness, "thoroughness")
        settings = settings._replace(thoroughness=float(thoroughness))
    own = tuple(
        one for one in with_methods(saved.records[0]).plan.sampler.methods if type(one) not in map(type, BUILT_IN)
    )
    options = Options.checked(*settings[:5], coarse, settings.batch, mesh, own)
    overwrite = overwrite or (path is not None and collection.holds_start_of(Path(path), saved))
    checkpointer = Checkpointer(path, seconds, overwrite, options.mesh, collection.save)
    data_sets = DataSets(make_problem, inputs, [record.key for record in saved.records], options, saved.start)
    has_new_goal = until is not None or thoroughness is not None
    data_sets.take_over(
        saved,
        lambda record: reopened(record, None, until, thoroughness) if has_new_goal or record.interrupted else None,
    )
    whole = saved._replace(records=data_sets.records, errors=data_sets.errors, settings=settings, inputs=inputs)
    return _concluded(Runs(data_sets, whole, checkpointer, time_limit(None)).finish(progress), data_sets)


def inputs_again(make_problem: Any, saved: Collection, inputs: PyTree) -> PyTree:
    """For more work on these results: those that are given, or else their own."""
    _require_function(make_problem)
    require_same_precision(saved.records[0])
    if (inputs := saved.inputs if inputs is None else as_inputs(inputs)) is None:
        raise ValueError("These inputs held Python objects, which are not saved. Give them again as inputs=.")
    if count_of(inputs) != len(saved.records):
        raise ValueError(f"inputs has {count_of(inputs):,} data sets, and the results have {len(saved.records):,}.")
    return inputs


def _require_function(make_problem: Any) -> None:
    if not callable(make_problem):
        raise TypeError(
            f"Give a function that builds a kzs.Problem from one row of the inputs, not {type(make_problem).__name__}."
        )


def _concluded(whole: Collection, data_sets: DataSets) -> Results:
    results = Results(whole, data_sets.plain)
    if not results.finished:
        done = sum(not record.interrupted for record in whole.records)
        caution(f"Stopped after {done:,} of {len(results):,} data sets. kzs.resume(make_problem, results) carries on.")
    elif left := [str(label) for label, passed in zip(results.labels, results.converged, strict=True) if not passed]:
        named = ", ".join(left[:5]) + ", ..." * (len(left) > 5)
        message = (
            f"{len(left):,} of {len(results):,} data sets have not converged ({named}). results.summary() says why."
        )
        caution(message, ConvergenceWarning)
    return results
