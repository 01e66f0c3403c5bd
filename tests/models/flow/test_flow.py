import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from kzs_models import AquiferModel, SteadyFlow
from kzs_models._flow import solver
from kzs_models._flow.stencil import conductances

INPUTS = ("dx", "dy", "thickness", "fixed_mask", "fixed_head", "well_rate", "kh_over_kv")
both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def direct_solve(log_k, dx, dy, thickness, fixed_mask, fixed_head, well_rate, kh_over_kv):
    """The heads by sparse LU, refined on the flows so that a high contrast costs no accuracy."""
    widths = np.broadcast_arrays(np.reshape(thickness, (-1, 1, 1)), np.reshape(dy, (-1, 1)), dx, log_k)[:3]
    k = [np.exp(log_k) / np.reshape(kh_over_kv, (-1, 1, 1)), np.exp(log_k), np.exp(log_k)]
    cell = np.arange(log_k.size).reshape(log_k.shape)
    before, after, conductance = [], [], []
    for axis, width in enumerate(widths):
        area = np.prod(widths, axis=0) / width
        half, index = np.moveaxis(width / (2 * k[axis] * area), axis, 0), np.moveaxis(cell, axis, 0)
        before += list(index[:-1].ravel())
        after += list(index[1:].ravel())
        conductance += list(1 / (half[:-1] + half[1:]).ravel())
    identity = sparse.eye_array(log_k.size, format="csr")
    drop = identity[before] - identity[after]
    free = ~fixed_mask.ravel()
    lu = splu((drop.T @ sparse.diags_array(conductance) @ drop)[free][:, free].tocsc())
    head = np.where(fixed_mask, fixed_head, 0.0).ravel()
    for _ in range(4):
        head[free] += lu.solve((well_rate.ravel() - drop.T @ (conductance * (drop @ head)))[free])
    return head.reshape(log_k.shape)


def irregular_case(shape, seed=0):
    """Uneven cells, scattered fixed heads and wells."""
    rng = np.random.default_rng(seed)
    fixed_mask = rng.random(shape) < 0.05
    fixed_mask.flat[rng.integers(fixed_mask.size)] = True
    return {
        "dx": rng.uniform(1, 4, shape[2]),
        "dy": rng.uniform(1, 4, shape[1]),
        "thickness": rng.uniform(1, 6, shape[0]),
        "fixed_mask": fixed_mask,
        "fixed_head": rng.uniform(58, 60, shape),
        "well_rate": rng.normal(0, 0.05, shape) * (rng.random(shape) < 0.1),
        "kh_over_kv": rng.uniform(1, 10, shape[0]),
    }


def deck_inputs(path):
    data = np.load(path)
    return data, {name: data[name] for name in INPUTS}


def assert_matches_modflow(path, x64):
    data, inputs = deck_inputs(path)
    with jax.enable_x64(x64):
        heads = SteadyFlow(**inputs)(data["log_k"])
    assert heads.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(heads, data["head"], rtol=0, atol=1e-6 if x64 else 2e-5)


@both_precisions
@pytest.mark.parametrize("name", ["aquifer_1", "aquifer_2", "aquifer_other"])
def test_matches_modflow(reference, name, x64):
    assert_matches_modflow(reference(f"{name}.npz"), x64)


@both_precisions
def test_matches_modflow_on_the_authors_field(published, x64):
    assert_matches_modflow(published("zhang2020_aquifer.npz"), x64)


@pytest.mark.parametrize("shape", [(1, 9, 14), (3, 40, 35)])
def test_any_grid_matches_a_direct_solve(shape):
    case, log_k = irregular_case(shape), np.random.default_rng(1).normal(0, 1.5, shape)
    np.testing.assert_allclose(SteadyFlow(**case)(log_k), direct_solve(log_k, **case), rtol=0, atol=1e-6)


def hard_field(kind, decades):
    log_k = np.full((3, 40, 35), -6.0)
    if kind == "noise":
        return log_k + np.random.default_rng(0).uniform(-0.5, 0.5, log_k.shape) * decades * np.log(10)
    log_k[{"lens": np.s_[:, 8:15, 10:25], "aquitard": 1}[kind]] += decades * np.log(10)
    return log_k


@both_precisions
@pytest.mark.parametrize(("kind", "decades"), [("noise", 4), ("lens", 6), ("lens", -4), ("aquitard", -6)])
def test_high_contrast_matches_a_direct_solve(reference, kind, decades, x64):
    _, inputs = deck_inputs(reference("aquifer_1.npz"))
    log_k = hard_field(kind, decades)
    expected = direct_solve(log_k, **inputs)
    with jax.enable_x64(x64):
        heads = SteadyFlow(**inputs)(log_k)
    np.testing.assert_allclose(heads, expected, rtol=0, atol=1e-5 * np.ptp(expected))


@both_precisions
@pytest.mark.parametrize("decades", [8, 10, 12])
def test_extreme_contrast_is_right_or_nan(reference, decades, x64):
    _, inputs = deck_inputs(reference("aquifer_1.npz"))
    log_k = hard_field("lens", decades)
    with jax.enable_x64(x64):
        heads = np.asarray(SteadyFlow(**inputs)(log_k))
    assert np.isnan(heads).all() or abs(heads - direct_solve(log_k, **inputs)).max() < 1e-4


@both_precisions
@pytest.mark.parametrize("factor", [1e-15, 1e15])
def test_units_do_not_matter(reference, factor, x64):
    data, inputs = deck_inputs(reference("aquifer_1.npz"))
    with jax.enable_x64(x64):
        flow = SteadyFlow(**inputs | {"well_rate": data["well_rate"] * factor})
        np.testing.assert_allclose(flow(data["log_k"] + np.log(factor)), data["head"], rtol=0, atol=2e-5)


SMALL = (2, 5, 6)
SMALL_LOG_K = np.random.default_rng(2).normal(size=SMALL)


def test_still_water_is_level():
    flow = SteadyFlow(**irregular_case(SMALL) | {"fixed_head": 7.0, "well_rate": 0.0})
    np.testing.assert_allclose(flow(SMALL_LOG_K), 7.0, rtol=1e-14)


def test_unused_values_are_ignored():
    case = irregular_case(SMALL)
    mask = case["fixed_mask"]
    holes = {
        "fixed_head": np.where(mask, case["fixed_head"], np.nan),
        "well_rate": np.where(mask, np.nan, case["well_rate"]),
    }
    heads = SteadyFlow(**case | holes)(SMALL_LOG_K)
    np.testing.assert_allclose(heads, direct_solve(SMALL_LOG_K, **case), rtol=0, atol=1e-6)


def test_an_unfinished_solve_is_nan():
    assert np.isnan(SteadyFlow(**irregular_case(SMALL), max_iterations=2)(SMALL_LOG_K)).all()


def test_a_failure_stays_in_its_own_member_of_a_nested_batch():
    flow = SteadyFlow(**irregular_case(SMALL))
    log_k = np.random.default_rng(3).normal(size=(2, 2, *SMALL))
    log_k[0, 1, 1, 2, 3] = np.nan
    heads = jax.jit(jax.vmap(jax.vmap(flow)))(log_k)
    assert np.isnan(heads[0, 1]).all()
    for member in [(0, 0), (1, 0), (1, 1)]:
        np.testing.assert_allclose(heads[member], flow(log_k[member]), rtol=1e-10)


def test_the_batched_solve_that_accelerators_use():
    case = irregular_case(SMALL) | {"fixed_head": 0.0}
    flow = SteadyFlow(**case)
    log_k = np.stack([0 * SMALL_LOG_K, 3 * SMALL_LOG_K, np.nan * SMALL_LOG_K])

    def heads(log_k):
        conductance = conductances(log_k, (flow.thickness, flow.dy, flow.dx), flow.kh_over_kv)
        grids = (flow.solver.free, flow.well_rate, jnp.zeros(SMALL))
        return solver._solve(flow.solver, conductance, *map(flow.solver.board.split, grids))

    together = jax.jit(jax.vmap(heads))(log_k)
    np.testing.assert_allclose(together[:2], [direct_solve(k, **case) for k in log_k[:2]], rtol=0, atol=1e-7)
    assert np.isnan(together[2]).all()


def test_gradients_in_every_input_match_finite_differences():
    inputs = irregular_case(SMALL) | {"log_k": SMALL_LOG_K}
    mask = inputs.pop("fixed_mask")
    rng = np.random.default_rng(4)
    weights = rng.normal(size=SMALL)

    def total(inputs):
        flow = SteadyFlow(fixed_mask=mask, **{k: v for k, v in inputs.items() if k != "log_k"})
        return jnp.sum(weights * flow(inputs["log_k"]))

    gradient = jax.jit(jax.grad(total))(inputs)
    for name, value in inputs.items():
        direction = rng.normal(size=value.shape)
        up, down = (direct_solve(fixed_mask=mask, **inputs | {name: value + h * direction}) for h in (1e-5, -1e-5))
        expected = pytest.approx(np.sum(weights * (up - down)) / 2e-5, rel=1e-5)
        assert np.sum(gradient[name] * direction) == expected, name


def test_authors_true_heads(published):
    deck, model = np.load(published("zhang2020_aquifer.npz")), AquiferModel()
    np.testing.assert_allclose(model.log_k(deck["kl_coeffs_stored"].ravel()), deck["log_k"], atol=1e-4)
    np.testing.assert_allclose(model(deck["kl_coeffs_true"].ravel()), deck["obs_head_true"], rtol=0, atol=1e-5)


@pytest.mark.parametrize("terms", [40, 1400])
def test_the_aquifer_has_the_decks_geometry(reference, terms):
    data, inputs = deck_inputs(reference("aquifer_1.npz"))
    model, coefficients = AquiferModel(terms), np.random.default_rng(5).normal(size=3 * terms)
    expected = direct_solve(np.asarray(model.log_k(coefficients)), **inputs)[tuple(data["obs_cells"].T)]
    np.testing.assert_allclose(model(coefficients), expected, rtol=0, atol=1e-6)
    with pytest.raises(ValueError, match=f"{3 * terms} coefficients"):
        model(coefficients[1:])


def test_forward_derivatives_match_finite_differences_of_the_solver_itself():
    model, (point, direction) = AquiferModel(), np.random.default_rng(6).normal(size=(2, 120))
    _, slope = eqx.filter_jit(jax.jvp)(model, (point,), (direction,))
    for step in (1e-4, 1e-6):
        difference = (model(point + step * direction) - model(point - step * direction)) / (2 * step)
        np.testing.assert_allclose(difference, slope, rtol=0, atol=1e-5 * abs(slope).max())


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_exports_with_no_custom_call_and_full_precision(float32, platform):
    model = AquiferModel()
    gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda c: model(c).sum())))
    text = jax.export.export(gradients, platforms=[platform])(jnp.zeros((4, 120))).mlir_module()
    assert "stablehlo.custom_call" not in text
    assert "xf64>" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(
    "change",
    [
        {"dx": 0.0},
        {"dx": np.ones(5)},
        {"dy": np.nan},
        {"thickness": [1.0, -1.0]},
        {"thickness": np.ones(3)},
        {"kh_over_kv": 0.0},
        {"fixed_mask": np.zeros(SMALL, bool)},
        {"fixed_mask": np.ones(SMALL[1:], bool)},
        {"fixed_mask": np.full(SMALL, 60.0)},
        {"fixed_head": np.nan},
        {"fixed_head": np.ones(4)},
        {"well_rate": np.inf},
        {"tolerance": 0.0},
        {"max_iterations": 0},
    ],
)
def test_bad_input_is_named(change):
    with pytest.raises(ValueError, match=f"^{next(iter(change))} "):
        SteadyFlow(**irregular_case(SMALL) | change)


def test_log_k_of_the_wrong_shape():
    with pytest.raises(ValueError, match="grid's shape"):
        SteadyFlow(**irregular_case(SMALL))(SMALL_LOG_K[0])
