"""Contaminant transport from a point source in steady two-dimensional flow."""

from numbers import Integral

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from scipy.interpolate import CubicSpline

from .._flow.steady import SteadyFlow
from .._model import Model
from .march import March, Probes, Problem, step_response
from .source import Release, source_spline
from .spline import Spline, nearest_polynomial
from .stencil import Stencil, cropped, exchange_stencil, transposed
from .table import TabulatedPlume, table_lags

# In longitudinal dispersivities. Influence against the flow falls by a factor e over each.
UPSTREAM_REACH = 6


class Plume(Model):
    """Concentrations and heads at wells, in a confined layer of unit thickness.

    Heads are fixed in the first and last columns, and no water crosses the other two sides. A run that
    cannot be trusted gives NaN.

    Args:
        x, y: Increasing cell centres, at least four of each. Spacing may be uneven, and faces lie midway between them.
        head_left, head_right: The heads in the first and last columns.
        porosity: In (0, 1].
        alpha_l, alpha_t: Longitudinal and transverse dispersivity, with `0 <= alpha_t <= alpha_l` and `alpha_l > 0`.
            There is no molecular diffusion.
        times: When concentrations are reported, in any order.
        well_xy: Where they are reported, shaped (well, 2).
        max_terms: The longest series to sum. A faster flow than that can follow gives NaN. It costs
            memory but little time. By default, 64 for each cell along the longer side, and at least 4096.
    """

    x: Float[Array, " col"]
    y: Float[Array, " row"]
    head_left: Float[Array, ""]
    head_right: Float[Array, ""]
    porosity: Float[Array, ""]
    alpha_l: Float[Array, ""]
    alpha_t: Float[Array, ""]
    times: Float[Array, " time"]
    well_xy: Float[Array, "well 2"]
    max_terms: int = eqx.field(static=True)
    _reach: int = eqx.field(static=True)
    _dx: Float[Array, " col"]
    _dy: Float[Array, " row"]
    _extent: Float[Array, "2 2"]
    _flow: SteadyFlow
    _source: tuple[Spline, Spline]
    _probes: Probes
    _head_weights: tuple[Float[Array, "well col"], Float[Array, "well row"]]

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        head_left: float,
        head_right: float,
        porosity: float,
        alpha_l: float,
        alpha_t: float,
        times: ArrayLike,
        well_xy: ArrayLike,
        *,
        max_terms: int | None = None,
    ):
        x, y = _centres("x", x), _centres("y", y)
        self.x, self.y = jnp.asarray(x), jnp.asarray(y)
        head_left, head_right = _number("head_left", head_left), _number("head_right", head_right)
        porosity = _number("porosity", porosity)
        alpha_l, alpha_t = _number("alpha_l", alpha_l), _number("alpha_t", alpha_t)
        self.head_left, self.head_right, self.porosity, self.alpha_l, self.alpha_t = (
            jnp.asarray(np.float64(value)) for value in (head_left, head_right, porosity, alpha_l, alpha_t)
        )
        if not 0 < porosity <= 1:
            raise ValueError(f"porosity must be in (0, 1], but is {porosity}.")
        if alpha_l <= 0 or not 0 <= alpha_t <= alpha_l:
            raise ValueError(f"Need 0 < alpha_l and 0 <= alpha_t <= alpha_l, but they are {alpha_l} and {alpha_t}.")
        times = _finite("times", times)
        if times.ndim != 1 or not times.size:
            raise ValueError(f"times must be a list of one or more times, but has shape {times.shape}.")
        self.times = jnp.asarray(times)
        if max_terms is None:
            max_terms = 64 * max(len(x), len(y), 64)
        if not isinstance(max_terms, Integral) or max_terms < 16:
            raise ValueError(f"max_terms must be an integer of at least 16, but is {max_terms!r}.")
        self.max_terms = int(max_terms)

        dx, dy = np.gradient(x), np.gradient(y)
        extent = np.array([[x[0] - dx[0] / 2, y[0] - dy[0] / 2], [x[-1] + dx[-1] / 2, y[-1] + dy[-1] / 2]])
        self._dx, self._dy, self._extent = jnp.asarray(dx), jnp.asarray(dy), jnp.asarray(extent)
        self._source = (source_spline(x), source_spline(y))

        wells = _wells(well_xy, extent)
        self.well_xy = jnp.asarray(wells)
        self._head_weights = (
            jnp.asarray(CubicSpline(x, np.eye(len(x)))(wells[:, 0])),
            jnp.asarray(CubicSpline(y, np.eye(len(y)))(wells[:, 1])),
        )
        # Every term of the series is read at the wells, so they use a few cells, not a spline through all.
        cols, along = nearest_polynomial(x, wells[:, 0], 4)
        rows, across = nearest_polynomial(y, wells[:, 1], 6)
        self._probes = Probes(
            jnp.asarray((cols[:, :, None] * len(y) + rows[:, None, :]).reshape(len(wells), -1).T, jnp.int32),
            jnp.asarray((along[:, :, None] * across[:, None, :]).reshape(len(wells), -1).T),
        )

        # Dispersion carries little against the flow, so the wells need no columns far downstream of them all.
        reach = np.searchsorted(x, x[cols.max()] + UPSTREAM_REACH * alpha_l) + 1
        self._reach = min(max(int(reach), int(cols.max()) + 7), len(x)) if head_left > head_right else len(x)

        # Solving for a unit drop about zero keeps the digits that float32 needs for the velocities.
        unit_head = np.zeros((1, len(y), len(x)))
        unit_head[..., 0], unit_head[..., -1] = 0.5, -0.5
        self._flow = SteadyFlow(dx, dy, np.ones(1), unit_head != 0, unit_head, np.zeros_like(unit_head), 1.0)

    @eqx.filter_jit
    def __call__(
        self,
        log_k: Float[ArrayLike, "row col"],
        source_xy: Float[ArrayLike, " 2"],
        rates: Float[ArrayLike, " period"],
        rate_edges: Float[ArrayLike, " period+1"],
    ) -> tuple[Float[Array, "time well"], Float[Array, " well"]]:
        """Concentrations (time, well) and heads (well,).

        `log_k` is the natural log of the conductivity, shaped (len(y), len(x)). The source adds mass at `rates[i]`
        from `rate_edges[i]` to `rate_edges[i + 1]`. A source outside the grid, or edges that decrease, give NaN
        concentrations.
        """
        heads, stencil = self._steady_state(log_k)
        release = Release(source_xy, rates, rate_edges, self.times, self._extent)
        return self._transport(stencil, release, whole_field=False), self._at_wells(heads)

    @eqx.filter_jit
    def fields(
        self,
        log_k: Float[ArrayLike, "row col"],
        source_xy: Float[ArrayLike, " 2"],
        rates: Float[ArrayLike, " period"],
        rate_edges: Float[ArrayLike, " period+1"],
    ) -> tuple[Float[Array, "time row col"], Float[Array, "row col"]]:
        """Concentrations (time, row, col) and heads (row, col), in every cell."""
        heads, stencil = self._steady_state(log_k)
        release = Release(source_xy, rates, rate_edges, self.times, self._extent)
        concentrations = self._transport(stencil, release, whole_field=True)
        return concentrations.reshape(-1, len(self.x), len(self.y)).mT, heads

    def tabulate(self, log_k: Float[ArrayLike, "row col"], *, start: float = 0.0, nodes: int = 128) -> TabulatedPlume:
        """A far cheaper model for a known field: `(source_xy, rates, rate_edges)` to the same outputs.

        It holds each well's response to a source in every cell at `nodes` times, and serves sources that
        begin no earlier than `start`. An earlier one gives NaN.
        """
        horizon = _finite("times", self.times).max() - _number("start", start)
        if horizon <= 0:
            raise ValueError(f"start must come before the last of the times, but is {start}.")
        if not isinstance(nodes, Integral) or nodes < 4:
            raise ValueError(f"nodes must be an integer of at least 4, but is {nodes!r}.")
        lags = table_lags(horizon, nodes)
        responses, heads = self._well_responses(log_k, jnp.asarray(lags))
        return TabulatedPlume(responses, lags, self._source, self.times, self._extent, heads)

    @eqx.filter_jit
    def _well_responses(
        self, log_k: Float[ArrayLike, "row col"], lags: Float[Array, " lag"]
    ) -> tuple[Float[Array, "well lag col row"], Float[Array, " well"]]:
        """By reciprocity: one run backwards from a well gives its response to a source anywhere."""
        heads, stencil = self._steady_state(log_k)
        march = March(len(self.y), self.max_terms)
        mirror, volume = transposed(stencil, len(self.y)), self._pore_volume()

        def from_well(probe: Probes) -> Array:
            start = jnp.zeros_like(volume).at[probe.cells].add(probe.weights)
            return step_response(march, Problem(mirror, start, lags, None)) / volume

        responses = lax.map(from_well, Probes(self._probes.cells.T, self._probes.weights.T))
        return responses.reshape(*responses.shape[:2], len(self.x), len(self.y)), self._at_wells(heads)

    def _steady_state(self, log_k: ArrayLike) -> tuple[Float[Array, "row col"], Stencil]:
        """The heads, and the stencil that gives the concentrations' rate of change."""
        log_k = jnp.asarray(log_k, self.x.dtype)
        shape = (len(self.y), len(self.x))
        if log_k.shape != shape:
            raise ValueError(f"log_k must have shape (len(y), len(x)) = {shape}, but has shape {log_k.shape}.")
        relative = (self.head_left - self.head_right) * self._flow(log_k[None])[0]
        exchange = exchange_stencil(jnp.exp(log_k).T, relative.T, self._dx, self._dy, self.alpha_l, self.alpha_t)
        return relative + (self.head_left + self.head_right) / 2, tuple(
            entry / self._pore_volume() for entry in exchange
        )

    def _transport(self, stencil: Stencil, release: Release, whole_field: bool) -> Float[Array, "time probe"]:
        along, across = (spline.weights(p) for spline, p in zip(self._source, release.position, strict=True))
        source = jnp.outer(along, across).ravel() / self._pore_volume()
        rows = len(self.y)
        if whole_field:
            problem = Problem(stencil, source, release.lags, None)
        else:
            problem = Problem(
                cropped(stencil, rows, self._reach), source[: self._reach * rows], release.lags, self._probes
            )
        return release.superpose(step_response(March(rows, self.max_terms), problem))

    def _pore_volume(self) -> Float[Array, " cell"]:
        return self.porosity * jnp.outer(self._dx, self._dy).ravel()

    def _at_wells(self, heads: Float[Array, "row col"]) -> Float[Array, " well"]:
        along, across = self._head_weights
        return jnp.sum(jnp.matmul(across, heads, precision="highest") * along, axis=1)


def _finite(name: str, value: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError) as error:
        traced = isinstance(error, jax.errors.TracerArrayConversionError)
        advice = "concrete: build the Plume outside jit, vmap and grad" if traced else "numeric"
        raise ValueError(f"{name} must be {advice}.") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite.")
    return array


def _number(name: str, value: ArrayLike) -> float:
    array = _finite(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return float(array)


def _centres(name: str, value: ArrayLike) -> np.ndarray:
    centres = _finite(name, value)
    if centres.ndim != 1 or len(centres) < 4:
        raise ValueError(f"{name} must list at least 4 cell centres, but has shape {centres.shape}.")
    if (np.diff(centres) <= 0).any():
        raise ValueError(f"{name} must be strictly increasing.")
    return centres


def _wells(well_xy: ArrayLike, extent: np.ndarray) -> np.ndarray:
    wells = _finite("well_xy", well_xy)
    if wells.ndim != 2 or wells.shape[1] != 2 or not len(wells):
        raise ValueError(f"well_xy must have shape (well, 2), but has shape {wells.shape}.")
    outside = ((wells < extent[0]) | (wells > extent[1])).any(axis=1)
    if outside.any():
        raise ValueError(
            f"well_xy has {wells[outside][0].tolist()} outside the grid, "
            f"which runs from {extent[0].tolist()} to {extent[1].tolist()}."
        )
    return wells
