"""Missing values, labels and copies of the arrays that users give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.points import to_positions
from kzs_jax._problem.problem import log_likelihood_at, require_current_precision

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MASKED = np.ma.array([1, -5], mask=[False, True])
TABLE = pd.DataFrame(np.arange(1.0, 10).reshape(3, 3), index=["x", "y", "z"], columns=["a", "b", "c"])
SD = TABLE / 10
CUBE = xr.DataArray(TABLE, dims=["site", "well"])
COV = pd.DataFrame([[1, 0.2, 0.1], [0.2, 2, 0.5], [0.1, 0.5, 3]], index=list("abc"), columns=list("abc"))


def problem(data, noise=None, prior=None):
    return kzs.Problem(
        lambda _: jnp.zeros(np.shape(data)), prior or kzs.Normal(0, 1), data, noise or kzs.GaussianNoise(1)
    )


@pytest.mark.parametrize(
    "data",
    [
        [MASKED, MASKED],
        ((MASKED,), [MASKED]),
        [1, np.ma.masked],
        [1, None],
        [1, pd.NA],
        np.array([1, None]),
        np.ma.array(["1", "n/a"], mask=[False, True]),
        pd.Series([1, None], dtype="Int64"),
        pd.Series([True, None], dtype="boolean"),
        pd.DataFrame({"a": [1, 1], "b": [None, None]}, dtype="Float64"),
        [pd.Series({"a": 1, "b": None}), pd.Series({"b": None, "a": 1})],
    ],
)
def test_missing_values_become_nan(data):
    read = np.asarray(kzs.Problem(jnp.sin, kzs.Normal(0, 1), data, kzs.GaussianNoise(1)).data).reshape(-1, 2)
    assert (read[:, 0] == 1).all() and np.isnan(read[:, 1]).all()


def test_masks_survive_beside_traced_values():
    data = jax.jit(lambda x: kzs.Problem(jnp.sin, kzs.Normal(0, 1), [x, MASKED], kzs.GaussianNoise(1)).data)(np.ones(2))
    np.testing.assert_array_equal(data, [[1, 1], [1, np.nan]])


ALIGNED = {
    "columns": (TABLE, SD.loc["x", ["c", "a", "b"]], SD.values[:1]),
    "rows": (TABLE, SD["a"][["z", "x", "y"]], SD.values[:, :1]),
    "series": (TABLE["a"], SD["a"][::-1], SD["a"].values),
    "frames": (TABLE, SD.loc[["y", "z", "x"], ["c", "a", "b"]], SD.values),
    "transposed": (TABLE, SD.T, SD.values),
    "numbered rows": (TABLE.reset_index(drop=True)[["a", "b"]], pd.Series([1, 2, 3]), [[1], [2], [3]]),
    "unlabelled series": (TABLE[:2], pd.Series([1, 2, 3]), [1, 2, 3]),
    "unlabelled data": (TABLE["a"].values, SD["a"][::-1], SD["a"].values[::-1]),
    "one column": (TABLE[["a"]], SD[["b"]][::-1], SD[["b"]].values),
    "coords": (CUBE, CUBE.T[::-1] / 10, SD.values),
    "dims": (CUBE, xr.DataArray([1, 2, 3], dims="site"), [[1], [2], [3]]),
    "pandas on xarray": (CUBE, SD["a"][::-1], SD.values[:, :1]),
}


@pytest.mark.parametrize("name", ALIGNED)
def test_sd_is_aligned_by_label(name):
    data, sd, expected = ALIGNED[name]
    found = jax.jit(lambda p: log_likelihood_at(p, 0.0))(problem(data, kzs.GaussianNoise(sd)))
    assert found == pytest.approx(stats.norm(0, expected).logpdf(np.asarray(data)).sum())


def test_every_noise_setting_is_aligned():
    given = SD.loc["x"][::-1]
    for family, names in [
        (kzs.AR1Noise, ["sd", "phi"]),
        (kzs.BoxCoxNoise, ["sd", "power", "shift"]),
        (kzs.StudentTNoise, ["scale", "df"]),
        (kzs.GeneralisedNoise, ["sd", "kurtosis", "skew", "phi"]),
    ]:
        noise = problem(TABLE, family(*[given] * len(names))).noise
        for name in names:
            np.testing.assert_array_equal(getattr(noise, name), SD.values[:1])


def test_covariances_are_aligned():
    shuffled = COV.loc[["c", "a", "b"], ["b", "c", "a"]]
    np.testing.assert_array_equal(problem(TABLE.loc["x"], kzs.GaussianNoise(cov=shuffled)).noise.cov, COV)
    rows_only = COV.loc[["c", "a", "b"], ["c", "a", "b"]].reset_index(drop=True)
    np.testing.assert_array_equal(problem(TABLE.loc["x"], kzs.GaussianNoise(cov=rows_only)).noise.cov, COV)
    factor = np.asarray(kzs.MultivariateNormal(TABLE.loc["x"], shuffled).factor)
    np.testing.assert_allclose(factor @ factor.T, COV)
    by_column = TABLE.unstack().swaplevel()
    cov = pd.DataFrame(np.diag(by_column), by_column.index, by_column.index)
    np.testing.assert_array_equal(np.diag(problem(TABLE, kzs.GaussianNoise(cov=cov)).noise.cov), TABLE.values.ravel())


def test_prior_arguments_and_starts_are_aligned():
    row = TABLE.loc["x"]
    np.testing.assert_array_equal(kzs.Uniform(row, 2 * row[::-1]).high, [2, 4, 6])
    np.testing.assert_array_equal(kzs.TruncatedNormal(0, CUBE, high=CUBE.T).high, TABLE)
    normal = problem(1.0, prior={"k": kzs.Normal(row, row[::-1])})
    np.testing.assert_allclose(to_positions(normal, {"k": 2 * row[::-1]}, 3), np.ones((3, 3)))
    np.testing.assert_allclose(to_positions(normal, {"k": TABLE[["c", "a", "b"]]}, 3), TABLE / row - 1)
    np.testing.assert_allclose(normal.to_normal({"k": 2 * row[::-1]}), 1)
    scalars = problem(1.0, prior={"a": kzs.Normal(0, 1), "b": kzs.Normal(0, 1)})
    np.testing.assert_allclose(to_positions(scalars, TABLE[["b", "a"]], 3), TABLE[["a", "b"]])


UNSETTLED = {
    "other names": (TABLE[:2], pd.Series([1, 2, 3], list("ABC")), [1, 2, 3], "ignored.*to_numpy"),
    "one other name": (TABLE[:2], pd.Series([1, 2, 3], list("abd")), [1, 2, 3], "ignored"),
    "the year before": (pd.Series(1.0, [2001, 2002]), pd.Series([1, 2], [2000, 2001]), [1, 2], "ignored"),
    "other dimension": (CUBE[:2], xr.DataArray([1, 2, 3], dims="depth"), [1, 2, 3], "ignored"),
    "two axes": (COV, pd.Series([3, 2, 1], list("cba")), [[1, 2, 3]], "more than one axis"),
    "shuffled numbering": (pd.Series(1.0, [2, 0, 1]), pd.Series([1, 2, 3]), [3, 1, 2], "reordered"),
}


@pytest.mark.parametrize("name", UNSETTLED)
def test_labels_that_do_not_settle_the_order_get_a_warning(name):
    data, sd, expected, message = UNSETTLED[name]
    with pytest.warns(UserWarning, match=message):
        noise = problem(data, kzs.GaussianNoise(sd)).noise
    assert noise.sd.tolist() == expected


def test_covariance_with_other_labels_is_taken_by_position():
    with pytest.warns(UserWarning, match="ignored"):
        noise = problem(TABLE["a"], kzs.GaussianNoise(cov=COV)).noise
    np.testing.assert_array_equal(noise.cov, COV)


@pytest.mark.parametrize(
    "make",
    [
        lambda: problem(TABLE, kzs.GaussianNoise(pd.Series(1.0, list("bad")))),
        lambda: problem(TABLE, kzs.GaussianNoise(pd.Series(1.0, list("ab")))),
        lambda: problem(TABLE["a"], kzs.GaussianNoise(pd.Series(1.0, list("xxy")))),
        lambda: kzs.Normal(TABLE["a"], pd.Series(1.0, list("wxy"))),
        lambda: kzs.MultivariateNormal(pd.Series(1.0, list("bcd")), COV),
    ],
)
def test_labels_that_contradict_the_positions_are_refused(make):
    with pytest.raises(ValueError, match=r"do not match.*to_numpy"):
        make()


def test_problems_with_other_labels_stack_under_vmap():
    first, second = (problem(data, kzs.GaussianNoise(data[::-1])) for data in (TABLE["a"], TABLE.loc["x"]))
    both = jax.tree.map(lambda *leaves: np.stack(leaves), first.noise, second.noise)
    np.testing.assert_array_equal(jax.vmap(lambda noise: noise.sd)(both), [[1, 4, 7], [1, 2, 3]])
    noise = jax.jit(lambda noise: problem(TABLE["a"], noise).noise)(kzs.GaussianNoise(TABLE["a"][::-1]))
    np.testing.assert_array_equal(noise.sd, [1, 4, 7])


def test_arrays_are_copied_and_nothing_is_compiled(caplog):
    # XLA shares the memory of an array that starts on a 64-byte boundary.
    block = np.ones(41 + 8)
    array = block[-block.ctypes.data % 64 // 8 :][:41]
    with jax.log_compiles():
        prior = [kzs.Normal(array, array), kzs.Uniform(0, array), kzs.MultivariateNormal(array, np.eye(41))]
        built = problem(
            array, kzs.AR1Noise(array, 0.5), [*prior, kzs.TruncatedNormal(array, 1), kzs.LogNormal(array, 1)]
        )
    assert "Compiling" not in caplog.text
    array[:] = 7
    assert all((np.asarray(leaf) != 7).all() for leaf in jax.tree.leaves(built))


def test_problem_rounded_to_float32_is_doubted_in_float64():
    with jax.enable_x64(False):
        whole, prior = problem(0.1), kzs.Normal(0.1, 1)
        require_current_precision(whole)
    require_current_precision(problem(0.1))
    with pytest.warns(UserWarning, match=r"prior and data and noise\. Rebuild"):
        require_current_precision(whole)
    with pytest.warns(UserWarning, match=r"its prior\. Rebuild"):
        require_current_precision(problem(0.1, prior=prior))
