"""The factorisation that each chain makes of its own Jacobian, and what is built on it, against the SVD."""

import jax
import numpy as np
import pytest

from kzs_jax._base.jax_versions import enable_x64
from kzs_jax._search.gain import Slopes
from kzs_jax.moves._kalman_jump import gain_range
from kzs_jax.moves._manifold import Frame

SHAPES = [(300, 6), (6, 40)]
# Whose form, whether in float64, the largest singular value, and the error allowed.
PRECISIONS = [("cpu", True, 1e8, 1e-6), ("default", True, 1e8, 1e-6), ("default", False, 1e4, 5e-3)]


def matrices(shape, largest):
    """The SVDs of graded matrices: of full rank, of half rank, and of none."""
    rng, rank = np.random.default_rng(0), min(shape)
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in shape)
    values = np.geomspace(largest, 1e-2, rank)
    return [(left, values * (np.arange(rank) < kept), right.T) for kept in (rank, rank // 2, 0)]


@pytest.mark.parametrize(("platform", "x64", "largest", "error"), PRECISIONS)
@pytest.mark.parametrize("shape", SHAPES)
def test_frame_and_gain_are_those_of_the_svd(shape, x64, largest, error, platform, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, **forms: forms[platform](*arguments))

    @jax.jit
    def found(matrix, position, residual):
        frame, gain = Frame.of(matrix, 0 * position), Slopes.of(matrix).gain(3.0)
        tangent = frame.along(jax.numpy.concatenate([position, residual]))
        return tangent, frame.log_area, *gain.step(residual, position), gain.informed(shape[1])

    residual, position = map(np.random.default_rng(1).normal, (0, 0), (1, 1), shape)
    for left, values, right in matrices(shape, largest):
        seen, pulled = right @ position, values * (residual @ left)
        kept, unseen = (seen + pulled) / (1 + values**2), position - seen @ right
        step = (pulled - seen) / (3 + values**2)
        expected = (
            np.concatenate([unseen + kept @ right, left @ (values * kept)]),
            np.log1p(values**2).sum() / 2,
            step @ right - unseen / 3,
            step @ (pulled - seen) + unseen @ unseen / 3,
            np.sum(values**2 / (3 + values**2)),
        )
        with enable_x64(x64):
            for got, wanted in zip(found(left * values @ right, position, residual), expected, strict=True):
                np.testing.assert_allclose(got, wanted, rtol=error, atol=error)


@pytest.mark.parametrize("shape", SHAPES)
def test_gain_is_seen_through_its_own_range_alone(shape):
    for left, values, right in matrices(shape, 10):
        reach, view = jax.jit(gain_range)(left * values @ right)
        np.testing.assert_allclose(reach @ view, left * values @ right, atol=1e-8)
        np.testing.assert_allclose(view.T @ view, right.T * (values > 0) @ right, atol=1e-7)
