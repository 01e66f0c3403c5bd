import itertools

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.interpolate import RegularGridInterpolator

from kzs_models import cases
from kzs_models._cases.aristoff_bangerth import PoissonModel

MODEL = jax.jit(PoissonModel())
THETA = np.exp(2 * np.random.default_rng(0).normal(size=64))
VALUES = np.linspace(0, 1, 169)


def assembled(theta):
    """Element by element, with a dense solve."""
    element = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6
    numbers, matrix, u = np.arange(33**2).reshape(33, 33), np.zeros((33**2, 33**2)), np.zeros(33**2)
    for i, j in itertools.product(range(32), repeat=2):
        nodes = numbers[i : i + 2, j : j + 2].ravel()
        matrix[np.ix_(nodes, nodes)] += theta[i // 4 * 8 + j // 4] * element
    free = numbers[1:-1, 1:-1].ravel()
    u[free] = np.linalg.solve(matrix[np.ix_(free, free)], np.full(len(free), 10 / 32**2))
    read = RegularGridInterpolator([np.linspace(0, 1, 33)] * 2, u.reshape(33, 33))
    return read([(i / 14, j / 14) for j in range(1, 14) for i in range(1, 14)])


def test_the_authors_test_vectors(published):
    path = published("outside/aristoff_bangerth.npz")
    file, problem = np.load(path), cases.aristoff_bangerth(data=path).problem
    np.testing.assert_allclose(jax.jit(jax.vmap(problem.forward))(file["test_theta"]), file["test_z"], 0, 1e-11)
    np.testing.assert_array_equal(problem.data, file["data"])


def test_it_matches_a_plain_assembly():
    np.testing.assert_allclose(MODEL(THETA), assembled(THETA), rtol=1e-10)


def test_float32(float32):
    assert MODEL(THETA).dtype == np.float32
    np.testing.assert_allclose(MODEL(THETA), assembled(THETA), rtol=1e-3)


def test_derivatives():
    check_grads(jax.jit(lambda x: MODEL(jax.numpy.exp(x))), (np.log(THETA),), order=1)


def test_both_kinds_of_file(tmp_path):
    np.savez(tmp_path / "z.npz", data=VALUES)
    np.savetxt(tmp_path / "z.txt", VALUES.reshape(13, 13), delimiter=", ", header="readings")
    for name in ("z.npz", "z.txt"):
        case = cases.aristoff_bangerth(data=tmp_path / name)
        np.testing.assert_array_equal(case.problem.data, VALUES)
    np.testing.assert_allclose(case.field(case.problem.from_normal(np.ones(64))), np.full((8, 8), 6))


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"1 2 3", "holds 3 numbers"), (b"z\n1", "'z'"), (b"\xff\xfe", "neither"), (b"inf " * 169, "infinite")],
)
def test_bad_text(tmp_path, content, message):
    (tmp_path / "z.txt").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        cases.aristoff_bangerth(tmp_path / "z.txt")


def test_other_bad_input(tmp_path):
    with pytest.raises(FileNotFoundError, match="169 measurements"):
        cases.aristoff_bangerth(tmp_path / "z.npz")
    np.savez(tmp_path / "z.npz", z=VALUES)
    with pytest.raises(ValueError, match="arrays are named z"):
        cases.aristoff_bangerth(tmp_path / "z.npz")
    with pytest.raises(TypeError, match="path"):
        cases.aristoff_bangerth(VALUES)
    with pytest.raises(ValueError, match="64 coefficients"):
        MODEL(np.ones((8, 8)))
