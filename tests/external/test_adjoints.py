"""An outside model's own derivatives: right under JAX's transformations, counted, and harmless if they are wrong."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from posteriors import assert_means, assert_same_run, features, plane, plane_moments

POINT = {"rate": jnp.array(0.7), "weights": jnp.array([1.0, -2.0]), "copies": jnp.array(3)}
TIMES = np.arange(3.0)


def decay(p, xp=np):
    return {"level": p["copies"] * p["weights"][0] * xp.exp(-p["rate"] * TIMES), "square": p["weights"][1] ** 2}


def decay_jacobian(p):
    curve = p["copies"] * np.exp(-p["rate"] * TIMES)
    level = {"rate": -TIMES * p["weights"][0] * curve, "weights": np.outer(curve, [1, 0])}
    return {"level": level, "square": {"rate": 0.0, "weights": [0, 2 * p["weights"][1]]}}


def decay_vjp(p, v):
    level, square = decay_jacobian(p).values()
    return {name: v["level"] @ level[name] + v["square"] * np.asarray(square[name]) for name in level}


def slopes(model, differentiate):
    def of_reals(reals):
        return model(POINT | reals)

    reals = {name: jnp.stack([POINT[name], POINT[name] / 2]) for name in ("rate", "weights")}
    return jax.jit(jax.vmap(differentiate(of_reals)))(reals)


@pytest.mark.parametrize(
    ("given", "differentiate"),
    [({"vjp": decay_vjp}, jax.jacrev), *(({"jacobian": decay_jacobian}, way) for way in (jax.jacrev, jax.jacfwd))],
)
def test_trees_are_differentiated_as_jax_would(given, differentiate):
    with ThreadPoolExecutor(2) as pool:
        found = slopes(kzs.ExternalModel(decay, {"level": 3, "square": ()}, pool, **given), differentiate)
    jax.tree.map(np.testing.assert_allclose, found, slopes(lambda p: decay(p, jnp), jax.jacrev))


def test_a_failed_run_has_no_slope_and_its_adjoint_is_not_called(float32):
    asked = []

    def vjp(x, v):
        asked.append(x.tolist())
        return v / x

    model = kzs.ExternalModel(lambda x: np.log(np.where(x > 0, x, np.nan)), (), batched=True, vjp=vjp)
    np.testing.assert_array_equal(jax.vmap(jax.grad(model))(jnp.array([2.0, -1.0, 4.0])), [0.5, np.nan, 0.25])
    assert asked == [[2, 4]]


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="not both"):
        kzs.ExternalModel(np.sin, 2, vjp=np.multiply, jacobian=np.diag)
    with pytest.raises(TypeError, match="jacobian must be a function"):
        kzs.ExternalModel(np.sin, 2, jacobian=np.eye(2))


class Bent:
    """A batched model that counts its calls."""

    twin = plane([[0, 1], [1, 0]], [-1, 0], [0, 0], 0.4, -3, 3)

    def __init__(self, kind, spoiled=lambda slopes, x: slopes):
        self.runs, self.passes, self.spoiled = 0, 0, spoiled
        model = kzs.ExternalModel(self.run, 2, batched=True, **{kind: getattr(self, kind)})
        self.problem = kzs.Problem(model, self.twin.prior, self.twin.data, self.twin.noise)

    def run(self, x):
        self.runs += len(x)
        return np.stack([x[:, 1] - x[:, 0] ** 2, x[:, 0]], axis=1)

    def jacobian(self, x):
        self.passes += len(x)
        return self.spoiled(np.array([[0, 1.0], [1, 0]]) - 2 * x[:, :1, None] * np.diag([1, 0]), x)

    def vjp(self, x, v):
        return np.einsum("bn,bnk->bk", v, self.jacobian(x))

    def infer(self, **settings):
        return kzs.infer(self.problem, 0, progress=False, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vjp", "jacobian"])
def test_derivatives_are_counted_and_a_restart_repeats_none(kind, tmp_path):
    path, left, settings = tmp_path / "run.npz", [], {"warmup": 10, "draws": 4, "progress": False}

    def noting(slopes, _):
        left.append((path.read_bytes(), whole.passes - len(slopes)))
        return slopes

    whole, model, sampler = Bent(kind, noting), Bent(kind), kzs.KalmanHMC(max_steps=2, shear=False)
    unbroken = kzs.sample(whole.problem, 0, sampler, checkpoint=path, checkpoint_seconds=0, **settings)
    assert (unbroken.evaluations, unbroken.derivative_evaluations) == (whole.runs, whole.passes)
    saved, passes = left[2]
    path.write_bytes(saved)
    assert_same_run(kzs.resume(model.problem, kzs.load(path), progress=False), unbroken)
    assert passes and model.passes == whole.passes - passes


@pytest.mark.slow
def test_an_adjoint_that_is_wrong_or_fails_leaves_the_draws_exact():
    model = Bent("vjp", lambda slopes, x: np.where(x[:, :1, None] > 0.5, np.nan, 0.8 * slopes))
    result = kzs.sample(model.problem, 0, kzs.KalmanHMC(max_steps=4), chains=32, warmup=30, draws=100, progress=False)
    assert_means(features(result.draws), plane_moments(model.twin))
    with pytest.raises(TypeError, match="Use KalmanHMC"):
        kzs.sample(model.problem, 0, kzs.ManifoldHMC(), progress=False)


@pytest.mark.slow
def test_a_wrong_adjoint_is_named():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="differences, by about 10%"):
        Bent("vjp", lambda slopes, _: 0.9 * slopes).infer()
    with pytest.raises(ValueError, match="wrong sign"):
        Bent("vjp", lambda slopes, _: -slopes).infer(derivatives=True)
    with pytest.raises(ValueError, match=r"vjp returned shape \(8, 3\), where \(8, 2\) belongs"):
        (model := Bent("vjp", lambda slopes, _: slopes[..., [0, 1, 1]])).infer()
    assert model.runs <= 16
