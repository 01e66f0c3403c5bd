"""Convergence diagnostics for draws shaped (chains, draws, ...), computed on the host in float64.

`rhat`, `ess_bulk`, `ess_tail` and `mcse_mean` follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
They equal those of ArviZ 1.x, or of ArviZ 0.23 where draws tie at a tail quantile.
`nested_rhat` follows Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024).
`gelman_rubin`, `brooks_gelman` and `rhat_trace` are the older statistics that DREAM reports. A parameter
with too few draws, or with a draw that is not finite, gets NaN.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike
from scipy import fft, special

__all__ = [
    "Convergence",
    "RhatTrace",
    "brooks_gelman",
    "convergence",
    "ess_bulk",
    "ess_tail",
    "gelman_rubin",
    "mcse_mean",
    "nested_rhat",
    "rhat",
    "rhat_trace",
]

# Small enough for a block and its temporaries to stay near the processor's cache.
_VALUES_PER_BLOCK = 2**17
# The default of ArviZ 1.x. Stan, and ArviZ 0.x, take 0.95.
_TAIL_PROBABILITY = 0.89
# Each half of a split chain needs two draws to have a variance.
_MIN_DRAWS_TO_SPLIT = 4
# The means of so many give an error to within an eighth.
_MANY_CHAINS = 32

_Block = Float[np.ndarray, "parameters chains draws"]
_PerParameter = Float[np.ndarray, " parameters"]


class Convergence(NamedTuple):
    """What `convergence` gives. Each field is shaped like one draw."""

    rhat: Float[np.ndarray, "..."]
    ess_bulk: Float[np.ndarray, "..."]
    ess_tail: Float[np.ndarray, "..."]


class RhatTrace(NamedTuple):
    """`gelman_rubin` and `brooks_gelman` after each number of `generations`."""

    generations: Int[np.ndarray, " points"]
    univariate: Float[np.ndarray, "points k"]
    multivariate: Float[np.ndarray, " points"]


def rhat(draws: ArrayLike) -> Float[np.ndarray, "..."]:
    """Rank-normalised split R-hat: the larger of that of the draws and of their distances from the median.

    One chain is compared with itself, half against half. A parameter that never moved gives inf, or NaN
    if all the chains also sit at one value.

    Example:
        ```python
        draws = np.random.default_rng(0).normal(size=(4, 500))
        draws[0] += 2  # one chain is elsewhere
        assert kzs.diagnostics.rhat(draws) > 1.2
        ```
    """
    return _by_blocks(lambda block: [_Ranked(_halves(block)).rhat()], draws)[0]


def ess_bulk(draws: ArrayLike) -> Float[np.ndarray, "..."]:
    """The effective sample size for the centre of the distribution, from rank-normalised split chains.

    As in ArviZ, a constant counts every draw, so read this together with `rhat`.
    """
    return _by_blocks(lambda block: [_ess(_Ranked(_halves(block)).scores)], draws)[0]


def ess_tail(
    draws: ArrayLike, prob: float = _TAIL_PROBABILITY, superchains: int | None = None
) -> Float[np.ndarray, "..."]:
    """The smaller of the effective sample sizes for the quantiles at `prob` and `1 - prob`.

    The default is that of ArviZ 1.x; Stan and ArviZ 0.x take 0.95. `superchains` is as for `convergence`.
    """
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    if superchains is not None:
        _require_groups(draws, superchains)
    return _by_blocks(lambda block: [_tail_ess(block, np.sort(_pooled(block)), prob, superchains)], draws)[0]


def mcse_mean(draws: ArrayLike) -> Float[np.ndarray, "..."]:
    """The Monte Carlo standard error of the mean.

    Short chains have too few lags to show all their correlation. So from 32 chains on, and unlike ArviZ's, it is never
    less than the spread of the chains' means implies.
    """

    def statistics(block: _Block) -> list[_PerParameter]:
        squared, chains = _variance(_pooled(block)) / _ess(_halves(block)), block.shape[1]
        between = _variance(block.mean(axis=-1)) / chains if chains >= _MANY_CHAINS else 0
        return [np.sqrt(np.maximum(squared, between))]

    return _by_blocks(statistics, draws)[0]


def nested_rhat(draws: ArrayLike, superchains: int) -> Float[np.ndarray, "..."]:
    """R-hat for many short chains, rank-normalised and folded as `rhat` is. One draw from each is enough.

    The chains lie in `superchains` equal groups of neighbours, and all those of a group began at one point. It
    compares the groups, and so shows whether the chains have forgotten where they began. Its authors ask for 1.01
    or less, or with one draw from each of a group's M chains for sqrt(1 + 1/M + 1e-4).

    As in ArviZ, each chain is split in two. Chains of under four draws, for which ArviZ gives NaN, are left whole.
    """
    _require_groups(draws, superchains)

    def statistics(block: _Block) -> list[_PerParameter]:
        return [_Ranked(_halves(block) if block.shape[-1] >= _MIN_DRAWS_TO_SPLIT else block).nested_rhat(superchains)]

    return _by_blocks(statistics, draws, min_draws=1)[0]


def convergence(draws: ArrayLike, superchains: int | None = None) -> Convergence:
    """`rhat`, `ess_bulk` and `ess_tail` together, from one ranking of each parameter.

    With `superchains`, R-hat is `nested_rhat`, and no ESS is higher than the spread of the groups' means, or of the
    chains', allows. The usual ESS counts each chain as a draw even if it has never left its start.

    Example:
        ```python
        draws = np.random.default_rng(0).normal(size=(4, 500, 3))
        rhat, ess_bulk, ess_tail = kzs.diagnostics.convergence(draws)
        assert rhat.shape == (3,) and rhat.max() < 1.01 and ess_bulk.min() > 400
        ```
    """
    if superchains is not None:
        _require_groups(draws, superchains)

    def statistics(block: _Block) -> list[_PerParameter]:
        ranked = _Ranked(_halves(block))
        # Splitting an odd length drops the middle draw, which the quantiles still count.
        ascending = np.sort(_pooled(block)) if block.shape[-1] % 2 else ranked.ascending
        rhat = ranked.rhat() if superchains is None else ranked.nested_rhat(superchains)
        return [rhat, _ess(ranked.scores, superchains), _tail_ess(block, ascending, _TAIL_PROBABILITY, superchains)]

    return Convergence(*_by_blocks(statistics, draws, outputs=3))


def gelman_rubin(draws: ArrayLike) -> Float[np.ndarray, "..."]:
    """The scale reduction factor of Gelman and Rubin (1992) for each parameter. DREAM asks for 1.2 or less.

    For m chains of n draws, with variance W within chains and B/n between their means, it is
    sqrt((n - 1)/n + (m + 1)/m · B/(nW)). As in DREAM, there is no correction for degrees of freedom.
    """

    def statistics(block: _Block) -> list[_PerParameter]:
        return [_scale_reduction(_between_over_within(block), *block.shape[1:])]

    return _by_blocks(statistics, draws, min_chains=2, min_draws=2)[0]


def brooks_gelman(draws: ArrayLike) -> float:
    """The multivariate factor of Brooks and Gelman (1998), on the square-root scale of `gelman_rubin`.

    It is the largest `gelman_rubin` of any linear combination of the parameters, and inf if the covariance
    within chains is singular.
    """
    flat = _flatten_parameters(_as_draws(draws))
    chains, length, k = flat.shape
    if chains < 2 or length < 2 or k == 0 or not all(np.isfinite(chain).all() for chain in flat):
        return math.nan
    if chains * (length - 1) < k:
        return math.inf

    means = np.empty((chains, k))
    within = np.zeros((k, k))
    for index, chain in enumerate(flat):
        moves = np.subtract(chain, chain[0], dtype=np.float64)
        mean_move = moves.mean(axis=0)
        moves -= mean_move
        means[index] = chain[0] + mean_move
        within += moves.T @ moves
    within /= chains * (length - 1)

    sd = np.sqrt(np.diag(within))
    if not sd.all():
        return math.inf
    # Rank is judged on the correlations, so that the parameters' units play no part.
    variances, directions = np.linalg.eigh(within / np.outer(sd, sd))
    if variances[0] <= 10 * k * np.finfo(np.float64).eps * variances[-1]:
        return math.inf
    whitened_means = (means - means.mean(axis=0)) / sd @ directions / np.sqrt(variances)
    largest_ratio = np.linalg.norm(whitened_means, ord=2) ** 2 / (chains - 1)
    return float(_scale_reduction(largest_ratio, chains, length))


def rhat_trace(draws: ArrayLike, points: int = 50) -> RhatTrace:
    """Both of DREAM's factors at evenly spaced generations, each from the later half of the draws so far.

    The trailing axes are flattened to k parameters. A short run gives fewer than `points` points. With many
    parameters the multivariate factor is high by chance: about 1.35 for 8 chains of 100 independent draws, at k = 120.
    """
    if points < 1:
        raise ValueError(f"points must be at least 1, not {points}.")
    flat = _flatten_parameters(_as_draws(draws))
    chains, length, _ = flat.shape
    generations = np.unique(np.arange(1, points + 1) * length // points)
    generations = generations[generations >= _MIN_DRAWS_TO_SPLIT]
    windows = [slice(end // 2, end) for end in generations]

    def statistics(block: _Block) -> list[_PerParameter]:
        parts = (block[..., window] for window in windows)
        return [_scale_reduction(_between_over_within(part), chains, part.shape[-1]) for part in parts]

    return RhatTrace(
        generations,
        _by_blocks(statistics, flat, outputs=len(windows), min_chains=2),
        np.array([brooks_gelman(flat[:, window]) for window in windows]),
    )


def _as_draws(draws: ArrayLike) -> Shaped[np.ndarray, "chains draws ..."]:
    array = np.asarray(draws)
    if array.ndim < 2:
        raise ValueError(
            f"draws must be shaped (chains, draws, ...), not {array.shape}. For one chain, pass draws[None]."
        )
    return array


def _require_groups(draws: ArrayLike, superchains: int) -> None:
    chains = len(_as_draws(draws))
    if not (superchains >= 2 and chains % superchains == 0):
        raise ValueError(f"superchains must be at least 2 and divide the {chains} chains, not {superchains!r}.")


def _flatten_parameters(
    draws: Shaped[np.ndarray, "chains draws ..."],
) -> Shaped[np.ndarray, "chains draws k"]:
    return draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))


def _by_blocks(
    statistics: Callable[[_Block], Sequence[_PerParameter]],
    draws: ArrayLike,
    *,
    outputs: int = 1,
    min_chains: int = 1,
    min_draws: int = _MIN_DRAWS_TO_SPLIT,
) -> Float[np.ndarray, "outputs ..."]:
    """Apply `statistics` to a few finite parameters at a time, to bound the memory used."""
    array = _as_draws(draws)
    flat = _flatten_parameters(array)
    chains, length, k = flat.shape
    results = np.full((outputs, k), np.nan)
    if chains >= min_chains and length >= min_draws:
        width = max(1, _VALUES_PER_BLOCK // (chains * length))
        for start in range(0, k, width):
            block = np.array(np.moveaxis(flat[..., start : start + width], -1, 0), np.float64, order="C")
            finite = np.isfinite(block).all(axis=(1, 2))
            block[~finite] = 0
            # A parameter that never moved has no variance, and inf or NaN is then the answer.
            with np.errstate(divide="ignore", invalid="ignore"):
                results[:, start : start + width] = np.where(finite, statistics(block), np.nan)
    return results.reshape(outputs, *array.shape[2:])


def _pooled(block: _Block) -> Float[np.ndarray, "parameters values"]:
    return block.reshape(len(block), -1)


def _halves(block: _Block) -> _Block:
    """Each chain as two, less the middle draw of an odd length."""
    parameters, chains, length = block.shape
    if length % 2:
        block = np.delete(block, length // 2, axis=-1)
    return block.reshape(parameters, 2 * chains, length // 2)


def _variance(values: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "..."]:
    # Measured from the first value, a constant has a variance of exactly zero rather than of rounding error.
    deviations = values - values[..., :1]
    deviations -= deviations.mean(axis=-1, keepdims=True)
    return np.vecdot(deviations, deviations) / (values.shape[-1] - 1)


def _between_over_within(block: _Block) -> _PerParameter:
    return _variance(block.mean(axis=-1)) / _variance(block).mean(axis=-1)


def _scale_reduction(between_over_within: ArrayLike, chains: int, length: int) -> Float[np.ndarray, "..."]:
    return np.sqrt((length - 1) / length + np.multiply((chains + 1) / chains, between_over_within))


def _nested_ratio(block: _Block, superchains: int) -> _PerParameter:
    groups = block.reshape(len(block), superchains, -1, block.shape[-1])
    means = groups.mean(axis=-1)
    within = _variance(groups).mean(axis=(1, 2)) if groups.shape[3] > 1 else 0
    return _variance(means.mean(axis=-1)) / (within + (_variance(means).mean(axis=1) if groups.shape[2] > 1 else 0))


class _Ranked:
    """Chains, sorted once, with the normal score of each draw's rank."""

    def __init__(self, block: _Block) -> None:
        pooled = _pooled(block)
        size = pooled.shape[-1]
        self._shape = block.shape
        self._row_starts = size * np.arange(len(pooled))[:, None]
        # Ties share their mean rank, so ranks come in half steps. Blom's formula turns them into scores.
        ranks = 1 + np.arange(2 * size - 1) / 2
        self._score_of_rank = special.ndtri((ranks - 3 / 8) / (size + 1 / 4))
        self._order = np.argsort(pooled) + self._row_starts
        self.ascending = pooled.take(self._order)
        self.scores = self._normal_scores(self.ascending, self._order)

    def rhat(self) -> _PerParameter:
        # Distances from the median can all be equal (a fair coin), and then only the bulk value is defined.
        ratio = np.fmax(_between_over_within(self.scores), _between_over_within(self._folded_scores()))
        length = self._shape[-1]
        return np.sqrt((length - 1) / length + ratio)

    def nested_rhat(self, superchains: int) -> _PerParameter:
        return np.sqrt(1 + np.fmax(*(_nested_ratio(own, superchains) for own in (self.scores, self._folded_scores()))))

    def _folded_scores(self) -> _Block:
        size = self.ascending.shape[-1]
        middle = size // 2
        median = self.ascending[:, (size - 1) // 2 : middle + 1].mean(axis=-1, keepdims=True)
        # Outwards from the median, the distances form two ascending runs, which a stable sort just merges.
        outwards = np.concatenate([np.arange(middle)[::-1], np.arange(middle, size)])
        distances = np.abs(self.ascending.take(outwards, axis=-1) - median)
        merged = np.argsort(distances, kind="stable") + self._row_starts
        return self._normal_scores(distances.take(merged), self._order.take(outwards, axis=-1).take(merged))

    def _normal_scores(
        self, ascending: Float[np.ndarray, "parameters values"], order: Int[np.ndarray, "parameters values"]
    ) -> _Block:
        starts_tie = np.ones(ascending.shape, bool)
        starts_tie[:, 1:] = ascending[:, 1:] != ascending[:, :-1]
        starts = np.flatnonzero(starts_tie)
        counts = np.diff(starts, append=ascending.size)
        half_steps = 2 * (starts % ascending.shape[-1]) + counts - 1
        scores = np.empty(ascending.size)
        scores[order.ravel()] = np.repeat(self._score_of_rank[half_steps], counts)
        return scores.reshape(self._shape)


def _tail_ess(
    block: _Block, ascending: Float[np.ndarray, "parameters values"], prob: float, superchains: int | None
) -> _PerParameter:
    halves = _halves(block)
    cuts = (_quantile(ascending, probability)[:, None, None] for probability in (1 - prob, prob))
    return np.minimum(*(_ess((halves <= cut).astype(np.float64), superchains) for cut in cuts))


def _quantile(ascending: Float[np.ndarray, "parameters values"], probability: float) -> _PerParameter:
    # Between tied draws this gives their very value, as np.quantile does, so rounding cannot put them above it.
    weight, rank = math.modf((ascending.shape[-1] - 1) * probability)
    return np.quantile(ascending[:, int(rank) : int(rank) + 2], weight, axis=-1)


def _autocorrelation(block: _Block) -> Float[np.ndarray, "parameters lags"]:
    """Pooled over chains, with the spread between their means counted as correlation that never decays."""
    _, chains, length = block.shape
    means = block.mean(axis=-1)
    padded_length = fft.next_fast_len(2 * length - 1, real=True)
    spectra = fft.rfft(block - means[..., None], padded_length)
    # The transform is linear, so one inverse of the summed power serves all chains.
    power = (spectra.real**2 + spectra.imag**2).sum(axis=1)
    autocovariance = fft.irfft(power, padded_length)[:, :length] / (chains * length)
    within = autocovariance[:, :1] * length / (length - 1)
    total = autocovariance[:, :1] + _variance(means)[:, None]
    correlation = 1 - (within - autocovariance) / total
    correlation[:, 0] = 1
    return correlation


def _ess(block: _Block, superchains: int | None = None) -> _PerParameter:
    """Geyer's (1992) initial monotone sequence estimator, with Stan's refinements for antithetic chains."""
    parameters, chains, length = block.shape
    size = chains * length
    # The last lags rest on too few products to be used.
    usable_pairs = max(1, (length - 1) // 2)
    correlation = _autocorrelation(block)[:, : 2 * usable_pairs]
    even_lags = correlation[:, ::2]
    pairs = even_lags + correlation[:, 1::2]

    summed = np.logical_and.accumulate(pairs > 0, axis=-1)
    summed[:, -1] = False
    monotone_sum = np.minimum.accumulate(pairs, axis=-1).sum(axis=-1, where=summed)
    stop = (np.arange(parameters), summed.sum(axis=-1))
    remainder = np.where(pairs[stop] >= 0, even_lags[stop], np.maximum(even_lags[stop], 0))

    correlation_time = np.maximum(2 * monotone_sum + remainder - 1, 1 / math.log10(size))
    ess = size / correlation_time
    if superchains is not None:
        # The groups are independent, so their means show the error of the overall mean however short the chains are.
        # The whole chains' means show more precisely what the lags of their short halves leave out.
        variance = _variance(_pooled(block))
        for count in (superchains, chains // 2):
            means = block.reshape(parameters, count, -1).mean(axis=-1)
            ess = np.fmin(ess, count * variance / _variance(means))
    return np.where(np.ptp(block, axis=(1, 2)) == 0, size, ess)
