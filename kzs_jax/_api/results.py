"""What `infer_many` gives back."""

import functools
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._many import collection, presenting
from .._many.collection import Collection
from .._many.inputs import Label
from .._problem.plain_fields import PlainFields
from .._results.summary import Summary
from .._results.verdict import objections
from .result import Result


class Results:
    """A `Result` for each data set: `results[17]`, or `results["a label"]`. It has `len`, and can be iterated.

    A slice, a list of indices or a mask gives the `Results` of those data sets, such as `results[~results.converged]`.
    """

    def __init__(self, _collection: Collection, _plain: PlainFields | None = None):
        self._collection, self._plain = _collection, _plain or PlainFields()

    def __len__(self) -> int:
        return len(self._collection.records)

    def __iter__(self) -> Iterator[Result]:
        return (Result(record, self._plain) for record in self._collection.records)

    def __getitem__(self, which: Any) -> Any:
        if isinstance(which, str):
            if which not in (texts := list(map(str, self.labels))):
                raise KeyError(f"No data set has the label {which!r}. They begin {', '.join(texts[:5])}.")
            which = texts.index(which)
        whole, rows = self._collection, np.arange(len(self))[which]
        if not np.ndim(rows):
            return Result(whole.records[rows], self._plain)
        some = whole._replace(
            records=[whole.records[row] for row in rows],
            labels=tuple(whole.labels[row] for row in rows),
            errors={new: whole.errors[row] for new, row in enumerate(rows) if row in whole.errors},
            inputs=jax.tree.map(lambda leaf: leaf[rows], whole.inputs),
            journal={},
        )
        return Results(some, self._plain)

    @property
    def labels(self) -> tuple[Label, ...]:
        """The data sets' names, or else their indices."""
        return self._collection.labels

    @property
    def converged(self) -> Bool[np.ndarray, " sets"]:
        """Whether each data set's draws pass every check."""
        return np.array(self._converged, bool)

    @functools.cached_property
    def _converged(self) -> list[bool]:
        return [not objections(record) for record in self._collection.records]

    @property
    def errors(self) -> dict[Label, str]:
        """Why a data set could not be inferred at all, by its label."""
        return {self.labels[index]: message for index, message in sorted(self._collection.errors.items())}

    @property
    def finished(self) -> bool:
        """False for a checkpoint, or after Ctrl-C or `max_seconds`. `resume` completes the rest."""
        return not any(record.interrupted for record in self._collection.records)

    @property
    def evaluations(self) -> Int[np.ndarray, " sets"]:
        """Each data set's model runs."""
        return np.array([record.evaluations for record in self._collection.records], np.int64)

    def summary(self, rows: int = 20) -> Summary:
        """The counts, how each parameter varies over the data sets, and at most `rows` of those that need a look."""
        return presenting.summarise(self._collection, rows)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each data set and parameter: moments, quantiles, diagnostics, verdict."""
        return presenting.to_dataframe(self._collection)

    def to_arviz(self) -> Any:
        """As `Result.to_arviz`, with a dimension `data_set`.

        The draws are thinned evenly to one length. A data set that has too few is NaN.
        """
        return presenting.to_arviz(self._collection)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write them all to one file, with the inputs, for `kzs.load`."""
        collection.save(self._collection, path, overwrite)

    def __repr__(self) -> str:
        return f"<Results of {len(self):,} data sets, {self.converged.sum():,} converged; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().html


def collection_of(results: Results) -> Collection:
    if not isinstance(results, Results):
        raise TypeError(f"results must be what kzs.infer_many gives, not {type(results).__name__}.")
    return results._collection
