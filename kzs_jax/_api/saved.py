"""`kzs.load` and `kzs.resume`, of one run or of many."""

import os
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PyTree

from .._base.checks import require_count
from .._engine.checkpoints import Checkpointer, holds_start_of
from .._many import collection
from .._policy.migration import upgraded
from .._problem.plain_fields import plain_fields
from .._problem.problem import Problem
from .._results import storage
from .._results.plan import Until
from .many import resume_many
from .result import Result, in_prior_tree, run_of
from .results import Results
from .sample import reopened, resumed


def load(path: str | os.PathLike[str], problem: Problem | None = None) -> Any:
    """Read a saved `Result` or `Results`, or a checkpoint. It needs neither the problem nor its code.

    Dicts, lists and tuples of parameters come back as they were. A file holds no code, so any other container, such
    as an Equinox network, comes back as a dict of its arrays by name. Given the `problem`, it comes back whole, with
    the functions and plain fields of that problem's prior. The model is not run.
    """
    saved, version = storage.read(path, collection.FORMATS)
    if isinstance(saved, collection.Collection):
        if problem is None:
            return Results(saved)
        records = [in_prior_tree(record, problem) for record in saved.records]
        return Results(saved._replace(records=records), plain_fields(problem))
    record = upgraded(saved, version)
    return Result(record) if problem is None else Result(in_prior_tree(record, problem), plain_fields(problem))


def resume(
    problem: Problem | Callable[[PyTree], Problem],
    result: Result | Results,
    draws: int | None = None,
    *,
    coarse: Callable[[PyTree], PyTree] | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    until: Until | None = None,
    thoroughness: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    overwrite: bool = False,
    inputs: PyTree = None,
) -> Any:
    """Carry a run on, with the very draws that an unbroken run would have made.

    With `draws`, add that many to those already made. With `until`, go on to a new cap and any new targets.
    With neither, finish what the run was first asked for. `batch` is the most model runs to make at once, as on a
    smaller device or pool; the chains stay as they are. `checkpoint` may be an earlier checkpoint of this same run.
    A `thoroughness` above the run's own checks for lost modes again, and harder. A run of `infer` that had a
    `coarse` model needs it again, since no code is saved.
    The other arguments are those of `sample`.

    For the `Results` of `infer_many`, give `make_problem` as the problem. They hold their inputs, but from a file
    those come back as arrays in dicts, lists and tuples; `inputs` gives them again in any other form.
    """
    batch = None if batch is None else require_count(batch, "batch", 1)
    if isinstance(result, Results):
        if draws is not None:
            raise ValueError("Data sets differ in the draws that they need. Give until=kzs.Until(cap, ess=...).")
        saving = checkpoint, checkpoint_seconds, overwrite
        return resume_many(problem, result, inputs, until, thoroughness, coarse, batch, mesh, saving, progress)
    if inputs is not None:
        raise ValueError("inputs serves only the results of kzs.infer_many. Leave it out.")
    record = reopened(run_of(result), draws, until, thoroughness)
    checkpointer = Checkpointer(checkpoint, checkpoint_seconds, overwrite or holds_start_of(checkpoint, record), mesh)
    return resumed(problem, record, coarse, batch, mesh, checkpointer, None, progress)  # type: ignore[arg-type]
