"""`kzs.calibration`: simulation-based calibration (Talts and others 2018) of a user's own problem."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy import special

from .._base.checks import require_count
from .._base.keys import key_of, key_words
from .._base.trees import named_leaves
from .._many.drawing import rank_plots
from .._problem.model.posterior import require_problem
from .._problem.priors.parameters import as_model_input, with_functions
from .._problem.problem import Problem, log_likelihood_at, with_prepared_noise
from .._results.batches import over_rows
from .._results.predictive import pooled_leaves, prior_predictive, spaced
from .._results.summary import Summary, as_summary
from .many import infer_many
from .result import record_of
from .results import Results

# Draws that the truth is ranked among. They are far fewer than a converged run's ESS, so they are nearly independent.
_KEPT = 99
# The chance that a right sampler fails, over all the quantities together.
_FALSE_ALARM = 0.01
_LIKELIHOOD = "log likelihood"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibration` gives.

    Attributes:
        ranks: By quantity, the truth's rank from 0 to 99 in each data set that has draws. Right ones are uniform. The
            log likelihood is ranked too, since draws that ignored the data would pass for every parameter.
        truths: The parameters that made the data, with a row for each data set.
        results: Of the simulated data sets.
    """

    ranks: dict[str, Int[np.ndarray, " sets"]]
    truths: PyTree
    results: Results

    @property
    def p_values(self) -> dict[str, float]:
        """Of a chi-square test that the ranks are uniform."""
        counts = {name: _counts(ranks) for name, ranks in self.ranks.items()}
        return {name: float(special.chdtrc(len(x) - 1, len(x) * x.var() / x.mean())) for name, x in counts.items()}

    @property
    def passed(self) -> bool:
        """Whether no quantity's ranks are plainly uneven. A right sampler fails one time in a hundred."""
        return min(self.p_values.values()) > _FALSE_ALARM / len(self.ranks)

    def summary(self, rows: int = 20) -> Summary:
        """The verdict, and the quantities with the least even ranks."""
        worst = sorted(self.p_values.items(), key=lambda entry: entry[1])[:rows]
        covered = {name: np.mean((ranks >= 5) & (ranks < 95)) for name, ranks in self.ranks.items()}
        table = [[name, f"{value:.3f}", f"{covered[name]:.0%}"] for name, value in worst]
        counts = f"{len(self.results):,} simulated data sets, of which {self.results.converged.sum():,} converged"
        verdict = "Calibrated: the ranks are uniform, as far as so many data sets can show."
        if not self.passed:
            verdict = f"NOT CALIBRATED: the ranks of {worst[0][0]} are uneven. Look at .plot() and .results.summary()."
        return as_summary([counts], [["quantity", "p-value", "truth in the 90% interval"], *table], [verdict])

    def plot(self) -> Any:
        """A Matplotlib figure of the ranks' histograms, for the 12 least even quantities at most."""
        import matplotlib.pyplot as plt  # Slow to import.

        values = self.p_values
        shown = sorted(values, key=values.__getitem__)[:12]
        figure = plt.figure(layout="constrained")
        rank_plots(
            figure, {name: (_counts(ranks), values[name]) for name, ranks in self.ranks.items() if name in shown}
        )
        return figure

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


def _counts(ranks: np.ndarray) -> Int[np.ndarray, " bins"]:
    """In as many bins as leave five ranks to each."""
    bins = next((bins for bins in (10, 5, 4) if len(ranks) >= 5 * bins), 2)
    return np.bincount(ranks * bins // (_KEPT + 1), minlength=bins)


def calibration(problem: Problem, key: Any = 0, *, data_sets: int = 200, **options: Any) -> Calibration:
    """Simulate data sets from the prior and the noise, infer each, and rank the truth among its draws.

    It tests the sampler on your model and prior, and says nothing of whether they suit the real data. Missing
    values stay missing. `options` are those of `infer_many`. `.plot()` draws the rank plots.

    Example:
        ```python
        problem = kzs.Problem(lambda x: x**2, kzs.Normal(0.3, 1), data=4.0, noise=kzs.GaussianNoise(0.1))
        assert kzs.calibration(problem, key=0, data_sets=32, progress=False).passed
        ```
    """
    require_problem(problem)
    if problem.forward is None:
        raise ValueError("A plain log-likelihood cannot simulate data. Give the problem forward, data and noise.")
    count = require_count(data_sets, "data_sets", 10)
    simulating, inferring, breaking_ties = jax.random.split(key_of(key_words(key)), 3)
    truths = prior_predictive(problem, count, simulating, forward=_arrays).predictions
    simulated = prior_predictive(problem, count, simulating).observations
    simulated = jax.tree.map(lambda new, data: np.where(np.isnan(data), np.nan, new), simulated, problem.data)
    results = infer_many(lambda data: _with_data(problem, data), simulated, inferring, **options)
    records = {index: record_of(result) for index, result in enumerate(results)}
    if not (records := {index: record for index, record in records.items() if record.log_posterior.size >= _KEPT}):
        raise ValueError("No data set has draws to rank the truth among. Raise max_evaluations or max_seconds.")
    random, rows = np.random.default_rng(np.asarray(key_words(breaking_ties))), np.array(list(records))
    draws = [spaced(pooled_leaves(problem, record.draws), _KEPT) for record in records.values()]
    # For each data set, the truth and then its draws.
    leaves = [
        np.concatenate([truth[rows, None], np.stack(each)], axis=1)
        for truth, *each in zip(jax.tree.leaves(truths), *draws, strict=True)
    ]
    first = records[rows[0]]
    columns = first.columns(dict(zip(named_leaves(truths), leaves, strict=True)))
    quantities = {label: columns[..., i] for i, label in enumerate(first.labels) if np.ptp(columns[..., i])}
    quantities[_LIKELIHOOD] = over_rows(problem, _log_likelihoods, jax.tree.map(lambda x: x[rows], simulated), leaves)
    return Calibration({name: _ranks(values, random) for name, values in quantities.items()}, truths, results)


def _arrays(parameters: PyTree) -> PyTree:
    return eqx.filter(parameters, lambda leaf: isinstance(leaf, jax.Array))


def _with_data(problem: Problem, data: PyTree) -> Problem:
    return eqx.tree_at(lambda old: old.data, problem, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), data))


def _log_likelihoods(problem: Problem, data: PyTree, leaves: list[Array]) -> Float[Array, " points"]:
    own = with_prepared_noise(_with_data(problem, data))
    return jax.vmap(lambda values: log_likelihood_at(own, as_model_input(own, with_functions(own, values))))(leaves)


def _ranks(values: Float[np.ndarray, "sets points"], random: np.random.Generator) -> Int[np.ndarray, " sets"]:
    """Whole numbers tie with the truth, which then takes any of their places."""
    truth, draws = values[:, :1], values[:, 1:]
    return np.sum(draws < truth, axis=1) + random.integers(1 + np.sum(draws == truth, axis=1))
