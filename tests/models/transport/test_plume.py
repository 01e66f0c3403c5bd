import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad_vec

from bench.accelerator.lowered import as_lowered_for_cuda, read
from kzs_models import KLField, Plume
from kzs_models._transport import series
from kzs_models._transport.call import linear_member_call, member_call
from kzs_models._transport.source import source_spline
from kzs_models._transport.spline import Spline
from kzs_models._transport.stencil import cropped, exchange_stencil, offsets

pytestmark = pytest.mark.slow

X, Y = np.linspace(0, 20, 81), np.linspace(0, 10, 41)
SETTINGS = ("x", "y", "head_left", "head_right", "porosity", "alpha_l", "alpha_t", "times", "well_xy")
INPUTS = ("log_k", "source_xy", "rates", "rate_edges")

# A small uneven grid.
SMALL = dict(
    x=np.cumsum(np.linspace(0.2, 0.3, 30)),
    y=np.cumsum(np.linspace(0.3, 0.2, 13)),
    head_left=1.0,
    head_right=0.6,
    porosity=0.3,
    alpha_l=0.3,
    alpha_t=0.05,
    times=[2.5, 0.1, 1.0, 6.0],
    well_xy=[[3.1, 1.9], [2.3, 1.5]],
    max_terms=600,
)


@functools.cache
def quick_compiler_options():
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return {}  # XLA renames its options from time to time.
    return options


def quick_jit(function):
    """Compiling is most of these tests' cost. The reference tests cover the default compiler settings."""
    return jax.jit(function, compiler_options=quick_compiler_options())


def run_once(model, *inputs):
    return quick_jit(lambda model, *inputs: model(*inputs))(model, *inputs)


def small_inputs():
    x, y = SMALL["x"], SMALL["y"][:, None]
    log_k = 2.5 + 0.8 * np.sin(x + 1.5 * y) + 0.5 * np.cos(2 * x - y)
    return log_k, np.array([1.6, 1.8]), np.array([2.0, 0.5]), np.array([0.2, 0.8, 2.2])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def build(case, **changes):
    return Plume(**{name: case[name] for name in SETTINGS} | changes)


@pytest.fixture(scope="module")
def case(reference):
    return dict(np.load(reference("plume_2.npz")))


@pytest.fixture(scope="module")
def plume(case):
    return build(case)


@pytest.mark.parametrize("name", ["plume_1", "plume_2", "plume_homogeneous"])
def test_is_as_near_the_refined_solution_as_mt3dms(reference, name):
    case = np.load(reference(f"{name}.npz"))
    concentrations, heads = build(case)(*(case[key] for key in INPUTS))
    refined = case["well_conc_refined"]
    assert np.abs(heads - case["well_head"]).max() < 1e-4
    assert rms(concentrations - refined) <= max(1.25 * rms(case["well_conc"] - refined), 0.03 * rms(refined))


def test_follows_the_authors_run_on_their_stretched_grid(published):
    case = np.load(published("zhang2020_plume.npz"))
    truth, outputs = case["params_true"], case["outputs_true"]
    concentrations, heads = run_once(build(case), case["log_k"], truth[:2], truth[2:8], case["rate_edges"])
    assert np.abs(heads - outputs[135:]).max() < 1e-4
    # MT3DMS is itself 3 to 15 % from a refined solution on this grid.
    assert rms(concentrations.ravel() - outputs[:135]) < 0.1 * rms(outputs[:135])


def test_converges_to_the_analytic_solution(reference):
    case = np.load(reference("plume_homogeneous.npz"))
    source, (on, off), speed = np.array([3.85, 5.9]), case["rate_edges"], 8 / 20 / 0.25
    along, across = (case["well_xy"] - source).T

    def puff(age):
        spread = 4 * speed * age
        exponent = (along - speed * age) ** 2 / (0.3 * spread) + across**2 / (0.03 * spread)
        return 11.04 * np.exp(-exponent) / (0.25 * np.pi * spread * np.sqrt(0.3 * 0.03))

    exact = np.array([quad_vec(puff, max(t - off, 0), t - on)[0] for t in case["times"]])
    errors = []
    for factor, run in ((1, Plume.__call__), (2, run_once)):
        x, y = np.linspace(0, 20, 80 * factor + 1), np.linspace(0, 10, 40 * factor + 1)
        log_k = np.full((len(y), len(x)), np.log(8))
        concentrations, _ = run(build(case, x=x, y=y), log_k, source, case["rates"], case["rate_edges"])
        errors.append(rms(concentrations - exact) / rms(exact))
    assert errors[0] < 0.03
    assert errors[1] < errors[0] / 3


def prior_fields(count):
    field = KLField(X, Y, corr_length=(10, 5), terms=100, mean=2.0)
    coefficients = np.random.default_rng(0).normal(size=(count, 100))
    # The first term sets the overall speed.
    coefficients[:2, 0] = 3.5, -3.5
    return np.asarray(quick_jit(jax.vmap(field))(coefficients))


def test_prior_draws_are_stable_in_both_precisions(case, plume):
    fields, rest = prior_fields(8), ([4.1, 5.3], case["rates"], case["rate_edges"])
    double = np.array([plume(log_k, np.array(rest[0]), *rest[1:])[0] for log_k in fields])
    with jax.enable_x64(False):
        model = build(case)
        single, heads = quick_jit(jax.vmap(lambda log_k: model(log_k, *rest)))(fields)
    assert single.dtype == heads.dtype == jnp.float32
    assert np.isfinite(double).all()
    assert (double.min(axis=(1, 2)) > -0.05 * double.max(axis=(1, 2))).all()
    np.testing.assert_allclose(np.asarray(single), double, atol=1e-3, rtol=1e-3)


def test_output_is_smooth_as_the_number_of_terms_changes(case, plume):
    # Scaling K by 10 % crosses several block boundaries, and the source crosses a cell centre.
    path = np.linspace(0, 0.1, 101)
    rest = case["rates"], case["rate_edges"]
    outputs = np.array([plume(case["log_k"] + s, np.array([3.95, 4.45]) + s, *rest)[0] for s in path])
    # A jump of size d shows as 3 d in the fourth difference.
    assert np.abs(np.diff(outputs, 4, axis=0)).max() < 3 * 3e-5


def test_a_run_that_cannot_be_trusted_is_nan(case, plume):
    good = {key: case[key] for key in INPUTS}
    for change in (
        {"log_k": case["log_k"] + 8},
        {"log_k": np.where(X > 19, np.nan, case["log_k"])},
        {"source_xy": np.array([-1.0, 5.0])},
        {"source_xy": np.array([np.nan, 5.0])},
        {"rate_edges": case["rate_edges"][::-1]},
        {"rate_edges": np.append(case["rate_edges"][:-1], np.nan)},
    ):
        assert np.isnan(plume(*(good | change).values())[0]).all(), change


def test_still_water_and_a_late_source_leave_the_wells_clean(case, plume):
    log_k, source, rates, edges = (case[key] for key in INPUTS)
    np.testing.assert_array_equal(plume(log_k, source, rates, edges + 12)[0], 0)
    np.testing.assert_allclose(plume(log_k - 40, source, rates, edges)[0], 0, atol=1e-3)


def test_fields_hold_the_mass_released_and_agree_with_the_wells():
    x, y = SMALL["x"], SMALL["y"]
    plume = Plume(**SMALL | {"times": [0.1, 0.5, 1.0, 3.0], "well_xy": [[x[10], y[6]]], "head_right": 0.8})
    inputs = small_inputs()
    (field, head), (well, well_head) = quick_jit(lambda *a: (plume.fields(*a), plume(*a)))(*inputs)
    mass = 0.3 * np.einsum("trc,r,c->t", field, np.gradient(y), np.gradient(x))
    np.testing.assert_allclose(mass[:3], [0, 0.6, 1.3], atol=1e-5)
    # The run for the wells leaves out the columns far downstream.
    np.testing.assert_allclose(well[:, 0], field[:, 6, 10], atol=1e-4)
    np.testing.assert_allclose(well_head[0], head[6, 10], atol=1e-12)


def test_stencil_loses_mass_only_at_the_outlet_and_keeps_a_uniform_solution():
    # Layers along the flow have a linear head.
    cols, rows = 7, 6
    conductivity = np.broadcast_to(np.linspace(1, 3, rows), (cols, rows))
    head = np.broadcast_to(-np.arange(cols)[:, None] * 1.0, (cols, rows))
    stencil = quick_jit(exchange_stencil)(conductivity, head, np.ones(cols), np.ones(rows), 0.3, 0.03)
    upstream = quick_jit(lambda: sum(cropped(stencil, rows, 4)))()
    stencil = np.array(stencil)
    matrix = sum(entry[:, None] * np.eye(cols * rows, k=k) for entry, k in zip(stencil, offsets(rows), strict=True))
    inlet = np.pad(conductivity[0], (0, (cols - 1) * rows))
    np.testing.assert_allclose(matrix.sum(axis=0), -np.roll(inlet, -rows), atol=1e-12)
    np.testing.assert_allclose(matrix.sum(axis=1), -inlet, atol=1e-12)
    np.testing.assert_allclose(upstream, -inlet[: 4 * rows], atol=1e-12)


@pytest.mark.parametrize("position", [4.0, 4.07, 4.125])
def test_source_keeps_its_mass_centre_and_width_between_cells(position):
    weights = np.asarray(run_once(jax.tree_util.Partial(Spline.weights, source_spline(Y)), position))
    moments = [weights @ (Y - position) ** power for power in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 0.25**2 / 12], atol=1e-8)


def test_derivatives_match_finite_differences_in_both_modes():
    plume, inputs = Plume(**SMALL), small_inputs()
    # Fast enough that several blocks lie between checkpoints.
    inputs = (inputs[0] + 0.5, *inputs[1:])
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(4, 2))
    # Direction i moves input i alone.
    directions = [rng.normal(size=(4, *a.shape)) * np.eye(4)[i].reshape(4, *[1] * a.ndim) for i, a in enumerate(inputs)]

    def loss(*args):
        concentrations, heads = plume(*args)
        return jnp.sum(weights * concentrations) + heads[0]

    @quick_jit
    def derivatives(*args):
        value, linear = jax.linearize(loss, *args)
        return value, jax.vmap(linear)(*directions), jax.linear_transpose(linear, *args)(1.0)

    _, forward, gradient = derivatives(*inputs)
    reverse = [np.vdot(g, d[i]) for i, (g, d) in enumerate(zip(gradient, directions, strict=True))]

    def moved(i, step):
        return derivatives(*(a + step * d[i] for a, d in zip(inputs, directions, strict=True)))[0]

    differences = [(moved(i, 1e-4) - moved(i, -1e-4)) / 2e-4 for i in range(4)]
    np.testing.assert_allclose(forward, differences, rtol=1e-4)
    np.testing.assert_allclose(reverse, forward, rtol=1e-6)


def test_member_call_follows_jax_through_batching_and_second_derivatives():
    @jax.custom_jvp
    def wrapped(x):
        return member_call(jnp.sin, x)

    @wrapped.defjvp
    def _(primals, tangents):
        def scale(x, tangent):
            return jnp.cos(x) * tangent

        return wrapped(*primals), linear_member_call(scale, scale, *primals, *tangents)

    def everything(f, x):
        def total(x):
            return jnp.sum(jax.vmap(jax.vmap(f), 1)(x) ** 2)

        return total(x), jax.grad(total)(x), jax.hessian(total)(x), jax.vmap(jax.jacrev(f))(x)

    x = jnp.arange(6.0).reshape(2, 3)
    ours, theirs = (quick_jit(functools.partial(everything, f))(x) for f in (wrapped, jnp.sin))
    for got, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-12)
    np.testing.assert_allclose(wrapped(x), np.sin(x))


def test_table_agrees_with_the_full_model(reference):
    case = np.load(reference("plume_homogeneous.npz"))
    plume = build(case)
    two_wells = build(case, well_xy=case["well_xy"][[1, 15]])
    table = quick_jit(lambda log_k: two_wells.tabulate(log_k, start=3.0, nodes=96))(case["log_k"])
    for source, edges in (([3.85, 5.99], [4.9, 9.08]), ([4.93, 4.88], [3.0, 9.97])):
        inputs = np.array(source), case["rates"], np.array(edges)
        for got, expected in zip(table(*inputs), plume(case["log_k"], *inputs), strict=True):
            np.testing.assert_allclose(got, np.asarray(expected)[..., [1, 15]], atol=1e-4)
    assert np.isnan(table(inputs[0], inputs[1], np.array([2.0, 9.0]))[0][-1]).all()


def test_value_and_gradient_export_for_accelerators(float32):
    plume = Plume(**SMALL)
    batch = [jax.ShapeDtypeStruct((3, *a.shape), jnp.float32) for a in small_inputs()]
    function = jax.vmap(jax.value_and_grad(lambda *a: plume(*a)[0].sum(), (0, 1, 2, 3)))
    module = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*batch).mlir_module()
    assert "stablehlo.custom_call" not in module
    assert "f64>" not in module


def with_derivatives(plume):
    """Of the concentrations for one field: themselves, a JVP, and VJPs that are batched in their turn."""

    def function(log_k):
        value, linear = jax.linearize(lambda log_k: plume(log_k, *small_inputs()[1:])[0], log_k)
        return value, linear(log_k), jax.vmap(jax.linear_transpose(linear, log_k))(jnp.stack([value, value**0]))[0]

    return function


def test_no_loop_selects_over_a_buffer_on_an_accelerator():
    plume, fields = Plume(**SMALL | {"max_terms": 6000}), np.stack([small_inputs()[0]] * 3)
    one_field = fields.nbytes
    for function in (lambda log_k: plume(log_k, *small_inputs()[1:]), with_derivatives(plume)):
        reading = read(jax.vmap(function), fields)
        assert reading.largest_select < 3 * one_field and reading.largest > 100 * one_field


def test_members_in_step_give_what_they_give_alone(monkeypatch):
    # With so narrow an ellipse, only the fast flows need a second attempt.
    monkeypatch.setattr(series, "FIRST_WIDTH", 0.3)
    function = jax.vmap(with_derivatives(Plume(**SMALL | {"max_terms": 900})))
    fields = small_inputs()[0] + np.array([-3, 1, 0, 6, -1, np.nan])[:, None, None]
    alone = quick_jit(function)(fields)
    assert np.isfinite(alone[0]).all(axis=(1, 2)).tolist() == [True, True, True, False, True, False]
    for got, expected in zip(quick_jit(as_lowered_for_cuda(function, fields))(fields), alone, strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [0, 1, 2]}, "at least 4"),
        ({"y": [0, 2, 1, 3]}, "increasing"),
        ({"head_left": np.nan}, "finite"),
        ({"head_right": [1, 2]}, "one number"),
        ({"porosity": 0}, "porosity"),
        ({"porosity": "sand"}, "numeric"),
        ({"alpha_l": 0}, "alpha_l"),
        ({"alpha_t": 1}, "alpha_t"),
        ({"times": []}, "times"),
        ({"well_xy": [1, 2]}, "shape"),
        ({"well_xy": [[1, 20]]}, "outside"),
        ({"max_terms": 2.5}, "max_terms"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Plume(**SMALL | change)


@pytest.mark.parametrize("name", INPUTS)
def test_inputs_of_the_wrong_shape_are_refused(case, plume, name):
    inputs = {key: case[key] for key in INPUTS} | {name: np.ones((3, 3))}
    with pytest.raises(ValueError, match=f"{name} must"):
        eqx.filter_eval_shape(plume, **inputs)


def test_bad_table_settings_are_refused(case, plume):
    with pytest.raises(ValueError, match="start"):
        plume.tabulate(case["log_k"], start=12)
    with pytest.raises(ValueError, match="nodes"):
        plume.tabulate(case["log_k"], nodes=2)
