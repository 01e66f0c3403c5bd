"""What `kzs.compare` gives back."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.checks import require_count
from .._base.extras import optional
from .._base.keys import key_of, key_words
from .._base.variables import prefixing
from .._problem.problem import Problem
from .._results import ranking_text
from .._results.predictive import REPLICATES, Forward, Predictive, pooled_leaves, replicate
from .._results.ranking import Assessment, Row, contenders, ranked
from .._results.summary import Summary, as_summary
from .result import Result, record_of

Models = Mapping[str, tuple[Problem, Result]]


def about(name: str) -> contextlib.AbstractContextManager[None]:
    return prefixing(f"In the model {name!r}")


class Comparison:
    """Models of the same data in the order of their evidence. It prints as a table, with a verdict and any warnings."""

    def __init__(self, _models: Models, _assessments: Mapping[str, Assessment]):
        self._models, self._table = dict(_models), ranked(_assessments)
        problems = {name: problem for name, (problem, _) in _models.items()}
        self._warnings = tuple(ranking_text.doubts(self._table, _assessments, problems))

    @property
    def table(self) -> dict[str, Row]:
        """A named tuple for each model, the highest evidence first. What a model cannot give is NaN.

        Its fields are `log_evidence`, `probability`, `loo` and `loo_difference`, each with a standard error such as
        `loo_error`; `pareto_k`, the largest; `unreliable`, the number of data for which that is too high; `crps`;
        `coverage`, of the 95% band; `trusted`; and `evaluations`, the model runs that the comparison made.
        """
        return dict(self._table)

    @property
    def best(self) -> str | None:
        """The model that surely beats every other by 10 to 1. None for a tie, or if any evidence is not trusted."""
        first, *others = self.contenders
        return None if others or not self._table[first].trusted else first

    @property
    def contenders(self) -> tuple[str, ...]:
        """The models that are not ruled out: the best alone, or those that tie, and any that cannot be trusted."""
        return contenders(self._table)

    @property
    def verdict(self) -> str:
        """In words: the best model, a tie, or no decision."""
        return ranking_text.verdict(self._table)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason to doubt the table."""
        return self._warnings

    def summary(self) -> Summary:
        """The verdict, the table and the warnings, as text. A notebook shows it as a table."""
        return as_summary([self.verdict], ranking_text.cells(self._table), [f"WARNING: {x}" for x in self._warnings])

    def to_dataframe(self) -> Any:
        """`table` for pandas, with a row for each model."""
        pandas = optional("pandas", "pandas")
        return pandas.DataFrame(list(self._table.values()), pandas.Index(list(self._table), name="model"))

    def plot(self) -> Any:
        """The table as a Matplotlib figure."""
        import matplotlib.pyplot as plt

        draw(figure := plt.figure(layout="constrained"), self)
        return figure

    def predictive(
        self,
        draws: int = REPLICATES,
        key: Any = 0,
        *,
        forward: Forward | Mapping[str, Forward] | None = None,
        noise: PyTree = None,
    ) -> Predictive:
        """As `kzs.predictive`, averaged over the models: each has its probability's share of the rows, in random order.

        Args:
            forward: As in `kzs.predictive`; or a dict of those by the models' names, if their parameters differ.
            noise: The same. A dict whose keys are the models' names gives each its own.
        """
        if lacking := [name for name, row in self._table.items() if np.isnan(row.probability)]:
            raise ValueError(f"{lacking[0]!r} has no evidence, so the models have no weights. Compare without it.")
        if isinstance(forward, Mapping) and forward.keys() != self._models.keys():
            raise ValueError(f"forward has models for {list(forward)}. Give one for each of {list(self._models)}.")

        def own(setting: Any, name: str) -> Any:
            return setting[name] if isinstance(setting, Mapping) and setting.keys() == self._models.keys() else setting

        shares = np.cumsum([0, *(row.probability for row in self._table.values())])
        counts = np.diff(np.round(shares * require_count(draws, "draws", 1))).astype(int)
        words, parts = key_words(key), {}
        for name, count, own_key in zip(self._table, counts, jax.random.split(key_of(words), len(counts)), strict=True):
            if count:
                problem, result = self._models[name]
                leaves = pooled_leaves(problem, record_of(result).draws)
                # A short run repeats draws, so that its share of the rows stays its probability.
                rows = np.linspace(0, len(leaves[0]) - 1, count).round().astype(int)
                chosen, model = [leaf[rows] for leaf in leaves], (own(forward, name), own(noise, name))
                with about(name):
                    parts[name] = replicate(problem, chosen, count, own_key, *model).predictive
        return _shuffled(parts, np.random.default_rng(np.asarray(words)).permutation(draws))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


def _shuffled(parts: dict[str, Predictive], order: np.ndarray) -> Predictive:
    """In the first one's tree. Only a lone variable may go by another name in the others."""

    def outline(part: Predictive) -> list[Any]:
        is_lone = len(jax.tree.leaves(part.predictions)) == 1
        return [(is_lone or path, leaf.shape[1:]) for path, leaf in jax.tree.leaves_with_path(part)]

    (first, template), *others = parts.items()
    for name, part in others:
        if outline(part) != outline(template):
            raise ValueError(f"{first!r} and {name!r} predict different things. Give each the same names and shapes.")
    columns = zip(*map(jax.tree.leaves, parts.values()), strict=True)
    return jax.tree.unflatten(jax.tree.structure(template), [np.concatenate(column)[order] for column in columns])


def draw(figure: Any, comparison: Comparison) -> None:
    # Imported here, since Matplotlib is slow to load.
    from .._results.drawing_ranking import ranking

    ranking(figure, comparison.table, comparison.verdict, len(comparison.warnings))
