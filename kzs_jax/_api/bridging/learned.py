"""What a run has learned of its posterior's shape, as a mixture in coordinates that straighten it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import take
from ..._base.compiling import optimised
from ..._base.reading import float_type
from ..._geometry.fit import Learned
from ..._geometry.mixture_em import Rows, Values, log_density, typed
from ..._methods import subspace_mixture
from ..._policy.reuse import tuned_sampler
from ..._results.record import Record
from ...moves._flow import Flow
from ...moves._geometry import QuadraticMap, UniformTransform
from ...moves._mixture import Mixture, Vector
from ...moves._subspace import Subspace
from ..result import with_methods
from .draws import by_rows


class Bend(NamedTuple):
    """The Kalman moves' two changes of coordinates."""

    transform: UniformTransform
    quadratic: QuadraticMap

    def forward(self, straight: Vector) -> tuple[Vector, Float[Array, ""]]:
        position, slopes = jax.jvp(self.transform.leave, (self.quadratic.bend(straight),), (jnp.ones_like(straight),))
        return position, jnp.log(slopes).sum()

    def inverse(self, position: Vector) -> Vector:
        return self.quadratic.straighten(self.transform.enter(position))


class Whitening(NamedTuple):
    """By the local Gaussian that a subspace leaves the other directions to."""

    subspace: Subspace

    def forward(self, white: Vector) -> tuple[Vector, Float[Array, ""]]:
        return self.subspace.origin + self.subspace.scaled(1, white), jnp.log(self.subspace.sds).sum()

    def inverse(self, position: Vector) -> Vector:
        return self.subspace.scaled(-1, position - self.subspace.origin)


class Chart(NamedTuple):
    """A map to positions, for any number of rows on the host. With none, its coordinates are the positions."""

    map: Bend | Flow | Whitening | None = None

    def positions(self, points: Rows) -> tuple[Rows, Values]:
        """With the log determinant of the Jacobian."""
        return (points, np.zeros(len(points))) if self.map is None else self._each(_forward, points)

    def points(self, positions: Rows) -> tuple[Rows, Values]:
        """The inverse, with the same log determinant."""
        is_plain = self.map is None or not len(positions)
        return (positions, np.zeros(len(positions))) if is_plain else self._each(_inverse, positions)

    def pulled_back(self, points: Rows, gradients: Rows) -> Rows:
        """A log density's gradients, as those of the density over these coordinates."""
        return gradients if self.map is None else self._each(_pulled_back, points, gradients)

    def _each(self, compiled: Any, *rows: Rows) -> Any:
        return by_rows(compiled, *typed((self.map, *rows), float_type()))


@optimised
def _forward(chart: Any, points: Array) -> Any:
    return jax.vmap(chart.forward)(points)


@optimised
def _inverse(chart: Any, positions: Array) -> Any:
    points = jax.vmap(chart.inverse)(positions)
    return points, jax.vmap(chart.forward)(points)[1]


@optimised
def _pulled_back(chart: Any, points: Array, gradients: Array) -> Any:
    return jax.vmap(lambda point, row: jax.vjp(chart.forward, point)[1]((row, jnp.ones((), row.dtype)))[0])(
        points, gradients
    )


class Proposal(NamedTuple):
    chart: Chart
    mixture: Mixture
    """In the chart's coordinates, with weights that sum to 1."""

    def log_density(self, positions: Rows) -> Values:
        """In the units of a `Point`'s."""
        points, log_volumes = self.chart.points(positions)
        return log_density(self.mixture, points) - log_volumes


def one_component(centre: Any, directions: Any = None, sds: Any = ()) -> Mixture:
    directions = np.zeros((0, len(centre))) if directions is None else directions
    return typed(take(Mixture._make(map(np.asarray, (centre, directions, sds, 0.0, 0))), np.newaxis), float)


def roots(mixture: Mixture) -> Any:
    """Of the components' covariances, along their directions."""
    return mixture.sds[..., None] * mixture.directions


def with_shapes(mixture: Mixture, centres: Any, new_roots: Any) -> Mixture:
    _, sds, directions = np.linalg.svd(new_roots, full_matrices=False)
    return Mixture._make((centres, directions, sds, *mixture[3:]))


def learned_by(record: Record, k: int) -> list[Proposal]:
    """Empty if the run ended in warm-up, or its moves need no shape."""
    try:
        tuned = tuned_sampler(with_methods(record))
    except ValueError:
        return []
    kernels = [kernel for kernel in (tuned.kernel, tuned.jumps) if kernel is not None]
    return [found for kernel in kernels if (found := _as_proposal(kernel.learned, k)) is not None]


def _as_proposal(learned: Any, k: int) -> Proposal | None:
    if isinstance(learned, Mixture):
        return Proposal(Chart(), _in_use(learned))
    if isinstance(learned, Flow):
        return Proposal(Chart(learned), one_component(np.zeros(k)))
    if isinstance(learned, subspace_mixture.Learned):
        subspace, mixture = typed(learned.subspace, float), _in_use(learned.mixture)
        basis = subspace.scaled(-1, subspace.basis)
        return Proposal(
            Chart(Whitening(subspace)), with_shapes(mixture, mixture.centres @ basis, roots(mixture) @ basis)
        )
    if isinstance(learned, Learned):
        geometry = take(learned.geometry, 0) if learned.geometry.is_per_chain else learned.geometry
        # The metric is padded with rows that have no strength.
        directions, strengths = take(typed(geometry.metric, float), np.asarray(geometry.metric.strengths) > 0)
        # Across them the prior's centre is nearer the mean than that of a few states is.
        centre = directions @ geometry.quadratic.centre @ directions
        mixture = one_component(centre, directions, (1 + strengths**2) ** -0.5)
        is_bent = np.any(geometry.quadratic.curvature) or np.any(learned.transform.flat)
        return Proposal(Chart(Bend(learned.transform, geometry.quadratic) if is_bent else None), mixture)
    return None


def _in_use(mixture: Mixture) -> Mixture:
    return take(typed(mixture, float), np.isfinite(mixture.log_weights))
