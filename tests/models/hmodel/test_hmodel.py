import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import odeint

from bench.accelerator.counted import count
from bench.accelerator.lowered import as_lowered_for_cuda, read
from kzs_models import HModel, synthetic_forcing

pytestmark = pytest.mark.slow

TABLE_1 = np.array([3.84, 776.40, 26.60, 61.61, -4.18, 6.01, 111.67])
LOW = np.array([0.5, 10, 0, 1e-6, -10, 0, 0])
HIGH = np.array([10, 1000, 100, 100, 10, 10, 150])
CORNERS = np.array(list(itertools.product(*zip(LOW, HIGH, strict=True))))
TOLERANCE = 3e-3
DAYS = 2557

# Compiling takes far longer than running. So the tests share one record length, and derivatives, which are
# run only a few times, are compiled without optimisation.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def run(model, params):
    return model(params)


def run_each(model, batch):
    return np.array([run(model, np.asarray(params, float)) for params in batch])


def relative_rms(discharge, exact):
    return np.linalg.norm(discharge - exact, axis=-1) / np.linalg.norm(exact, axis=-1)


def lsoda(params, precip, pet):
    """The model's equations as published, solved tightly one day at a time."""
    i_max, s_max, q_max, alpha_e, alpha_f, k_f, k_s = map(float, params)

    def g(filling, alpha):
        return math.expm1(-alpha * filling) / math.expm1(-alpha) if alpha else filling

    def filling(store, capacity):
        return 0.0 if store < 0 else 1.0 if store > capacity else store / capacity

    def slopes(state, _, rain, demand):
        canopy, soil, fast, slow, _ = state.tolist()
        canopy, soil = filling(canopy, i_max), filling(soil, s_max)
        intercepted, throughfall = demand * g(canopy, 50), rain * g(canopy, -50)
        evaporation = (demand - intercepted) * g(soil, alpha_e)
        runoff, percolation = throughfall * g(soil, alpha_f), q_max * g(soil, 1e-6)
        return (
            rain - intercepted - throughfall,
            throughfall - evaporation - runoff - percolation,
            runoff - fast / k_f,
            percolation - slow / k_s,
            fast / k_f + slow / k_s,
        )

    stores, discharge = [1e-5] * 4, []
    for day in zip(precip.tolist(), pet.tolist(), strict=True):
        *stores, flow = odeint(slopes, [*stores, 0], [0, 1], day, rtol=1e-7, atol=1e-9, mxstep=10**5)[1]
        discharge.append(flow)
    return np.array(discharge)


@pytest.fixture(scope="module")
def model():
    return HModel(*synthetic_forcing(DAYS, seed=3))


def test_matches_the_synthetic_reference(reference):
    case = np.load(reference("hmodel_synthetic.npz"))
    discharge = run_each(HModel(case["precip"], case["pet"]), case["params"])
    assert relative_rms(discharge, case["discharge"]).max() < TOLERANCE


def test_matches_the_french_broad_reference(published):
    case = np.load(published("hmodel_french_broad.npz"))
    discharge = run_each(HModel(case["precip"], case["pet"]), case["params"])
    assert relative_rms(discharge, case["discharge"]).max() < TOLERANCE


def test_matches_lsoda_across_the_prior(model):
    stiff = [
        [i_max, 10, q_max, alpha_e, alpha_f, k_f, k_s]
        for i_max, alpha_e in ((0.5, 1e-6), (10, 100))
        for q_max, alpha_f in itertools.product((0, 10, 100), (-10, 0, 10))
        for k_f, k_s in ((1e-3, 150), (10, 1e-3))
    ]
    batch = np.concatenate([stiff, np.random.default_rng(0).uniform(LOW, HIGH, (12, 7))])
    days = 120
    precip, pet = np.asarray(model.precip)[:days], np.asarray(model.pet)[:days]
    exact = np.array([lsoda(params, precip, pet) for params in batch])
    assert relative_rms(run_each(model, batch)[:, :days], exact).max() < TOLERANCE


def test_every_corner_is_finite_and_makes_no_water(model):
    discharge = run_each(model, CORNERS)
    assert discharge.min() > -1e-4
    assert discharge.sum(axis=1).max() < model.precip.sum()


def test_all_rain_leaves_when_nothing_evaporates():
    precip = np.where(np.arange(DAYS) < 100, synthetic_forcing(DAYS, seed=0)[0], 0)
    discharge = run(HModel(precip, np.zeros(DAYS)), np.array([4.0, 100, 30, 5, -2, 2, 20]))
    np.testing.assert_allclose(discharge.sum(), precip.sum() - 4.0 + 4e-5, rtol=1e-8)


def test_is_smooth_in_the_parameters(model):
    start, end = np.array([3, 60, 40, 20, -0.5, 0.5, 5]), np.array([3.3, 66, 44, 22, 0.5, 0.55, 5.5])
    discharge = run_each(model, np.linspace(start, end, 101))
    slope, bend = (np.abs(np.diff(discharge, order, axis=0)).max() for order in (1, 2))
    # A jump or a kink would make the second differences as large as the first.
    assert bend < 0.02 * slope


@pytest.mark.parametrize(
    ("index", "value"), [(0, 0), (0, 100), (1, -5), (1, 0.1), (2, -1), (4, 60), (5, -1), (6, -1), (3, np.nan)]
)
def test_parameters_it_cannot_solve_for_give_nan(model, index, value):
    params = TABLE_1.copy()
    params[index] = value
    assert np.isnan(run(model, params)).all()


def test_float32_under_vmap_with_derivatives(reference, float32):
    case = np.load(reference("hmodel_synthetic.npz"))
    model = HModel(case["precip"], case["pet"])

    batch = np.concatenate([case["params"], CORNERS[::9]])
    discharge, gradient = quick_jit(jax.vmap(functools.partial(with_gradient, model)))(batch)
    assert discharge.dtype == jnp.float32
    assert relative_rms(discharge[:10], case["discharge"]).max() < TOLERANCE
    assert np.isfinite(gradient).all()


def test_derivatives_match_finite_differences(model):
    rng = np.random.default_rng(0)
    weights = rng.uniform(size=DAYS)
    precip, pet = np.array(model.precip), np.array(model.pet)
    precip[20:23] = pet[20:23] = 0
    precip[40] = pet[40]

    def loss(params, precip, pet):
        return run(HModel(precip, pet), params) @ weights

    gradient = quick_jit(jax.grad(loss, argnums=(0, 1, 2)))
    edges = [[4, 150, 0, 1e-6, 0, 0, 0], [10, 10, 100, 100, 10, 1e-3, 1e-3], [0.5, 40, 5, 10, -10, 0.3, 9]]
    for params in (TABLE_1, *np.array(edges)):
        by_params, by_precip, by_pet = gradient(params, precip, pet)
        assert all(np.isfinite(part).all() for part in (by_params, by_precip, by_pet))

        # One-sided differences of second order, which can start on the edge of the prior.
        for slope, step in zip(by_params, np.diag(1e-5 * np.maximum(np.abs(params), 1)), strict=True):
            at = [loss(params + n * step, precip, pet) for n in range(3)]
            np.testing.assert_allclose(slope * step.sum(), 2 * at[1] - 1.5 * at[0] - at[2] / 2, 2e-3, 1e-9)
        more_rain, more_sun = (1e-6 * series * rng.normal(size=DAYS) * (precip != pet) for series in (precip, pet))
        ahead, behind = (loss(params, precip + n * more_rain, pet + n * more_sun) for n in (1, -1))
        np.testing.assert_allclose(by_precip @ more_rain + by_pet @ more_sun, (ahead - behind) / 2, 1e-4)


def test_forward_derivative_matches_finite_differences(model):
    params = np.array([3, 60, 40, 20, 0, 0.5, 5])
    step = 1e-6 * np.array([1, -20, 10, 5, 1, 0.2, -1])
    _, tangent = quick_jit(lambda params, step: jax.jvp(model, (params,), (step,)))(params, step)
    assert relative_rms(tangent, (run(model, params + step) - run(model, params - step)) / 2) < 1e-5


def test_takes_a_list_or_a_tuple(model):
    params = [4, 500, 20, 60, -4, 6, 100]
    for sequence in (params, tuple(params)):
        np.testing.assert_allclose(model(sequence), run(model, np.array(params, float)), rtol=1e-9)


def test_exports_for_accelerators(model):
    module = jax.export.export(jax.jit(run), platforms=("cuda", "tpu"))(model, TABLE_1).mlir_module()
    assert "stablehlo.while" in module
    assert "stablehlo.custom_call" not in module


def test_lowers_for_an_accelerator_under_shard_map():
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ("chains",)), jax.sharding.PartitionSpec("chains")
    sharded = jax.shard_map(jax.vmap(HModel(*synthetic_forcing(4))), mesh=mesh, in_specs=split, out_specs=split)
    assert read(sharded, CORNERS).open_loops == 1


def with_gradient(model, params):
    discharge, pull_back = jax.vjp(model, params)
    return discharge, pull_back(discharge)[0]


def test_no_loop_goes_over_the_days_on_an_accelerator(model):
    reading = read(jax.vmap(with_gradient, (None, 0)), model, CORNERS)
    # The one open loop is Newton's method for the soil.
    assert reading.iterations < 150 and (reading.open_loops, reading.switches) == (1, 0)


def test_slowest_corner_takes_few_iterations_on_an_accelerator(model):
    iterations, waits = count(jax.vmap(run, (None, 0)), model, CORNERS[::4])
    assert iterations < 120 and waits < 20


def test_all_days_at_once_give_what_they_give_in_turn():
    batch = np.concatenate([CORNERS[::5], [TABLE_1, TABLE_1 * np.nan]])

    def function(batch):
        return jax.vmap(functools.partial(with_gradient, HModel(*synthetic_forcing(60, seed=3))))(batch)

    in_turn = [np.asarray(part[:-1]) for part in quick_jit(function)(batch)]
    # A trickle is a small difference of rain and infiltration, so its rounding is relative to those.
    flowing = np.sqrt(np.mean(in_turn[0] ** 2, axis=1)) > 0.01
    assert flowing.sum() > 20
    for x64, error in ((True, 1e-10), (False, 1e-3)):
        with jax.enable_x64(x64):
            at_once = [np.asarray(part, float) for part in quick_jit(as_lowered_for_cuda(function, batch))(batch)]
        np.testing.assert_allclose(at_once[0][:-1][~flowing], in_turn[0][~flowing], atol=1e-2 * error)
        for got, expected in zip(at_once, in_turn, strict=True):
            assert np.isnan(got[-1]).all() and relative_rms(got[:-1], expected)[flowing].max() < error


@pytest.mark.parametrize(
    ("precip", "pet", "message"),
    [
        ([1, 2, 3], [1, 2], "3 days and pet has 2"),
        ([[1, 2]], [[1, 2]], "one value per day"),
        ([], [], "one value per day"),
        ([1, -99], [1, 2], r"precip\[1\] is -99"),
        ([1, 2], [np.nan, 2], r"pet\[0\] is nan"),
        ([1, np.inf], [1, 2], r"precip\[1\] is inf"),
    ],
)
def test_rejects_bad_forcing(precip, pet, message):
    with pytest.raises(ValueError, match=message):
        HModel(precip, pet)


def test_rejects_a_wrong_number_of_parameters(model):
    with pytest.raises(ValueError, match="7 parameters"):
        model(TABLE_1[:6])


def test_synthetic_forcing_has_spells_and_seasons():
    precip, pet = synthetic_forcing(7305, seed=1)
    wet = precip > 0
    assert wet[1:][wet[:-1]].mean() > 2 * wet[1:][~wet[:-1]].mean()
    assert 900 < 365 * precip.mean() < 1500
    season = np.arange(pet.size) % 365.25
    assert pet[abs(season - 182) < 30].mean() > 3 * pet[season < 30].mean() > 0
    np.testing.assert_array_equal(synthetic_forcing(100, seed=1), (precip[:100], pet[:100]))
    assert not np.array_equal(synthetic_forcing(100, seed=2)[0], precip[:100])
