"""An Equinox module as the prior's tree."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._results.predictive import pooled_leaves
from posteriors import gaussian, sample


class Net(eqx.Module):
    mlp: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    repeats: int
    kind: str
    gain: float = eqx.field(static=True)

    def __call__(self, x):
        assert self.kind == "plain"
        return sum(self.gain * self.dropout(self.mlp(x)) for _ in range(self.repeats))


def problem_of():
    mlp = eqx.filter_eval_shape(eqx.nn.MLP, "scalar", "scalar", 1, 1, activation=jnp.tanh, key=jax.random.key(0))
    net = Net(mlp, eqx.nn.Dropout(0.25, inference=True), 2, "plain", 0.5)
    prior = jax.tree.map(lambda leaf: kzs.Normal(0, 1, shape=leaf.shape) if hasattr(leaf, "shape") else leaf, net)
    return kzs.Problem(lambda net: net(0.5), prior, 0.3, kzs.GaussianNoise(1))


def assert_whole(net):
    (first, second), fields = net.mlp.layers, (net.dropout.p, net.dropout.inference, net.repeats, net.kind)
    assert fields == (0.25, True, 2, "plain") and type(net.repeats) is int
    expected = second.weight[0, 0] * np.tanh(0.5 * first.weight[0, 0] + first.bias[0]) + second.bias[0]
    np.testing.assert_allclose(net(0.5), expected)


def test_module_comes_back_whole(tmp_path):
    problem = problem_of()
    result = sample(problem, kzs.AM(), warmup=10, draws=10, keep_warmup=True)
    assert_whole(result.best)
    for draws in (result.draws, result.warmup_draws):
        assert_whole(jax.tree.map(lambda leaf: leaf[1, 2] if eqx.is_array(leaf) else leaf, draws))
    # The result itself is still a tree of arrays.
    assert_whole(jax.jit(lambda result: result)(result).best)
    assert result.rhat.mlp.layers[0].weight.shape == (1, 1) and len(result.summary()) > 0
    assert_whole(problem.from_normal(problem.to_normal(result.best)))

    result.save(tmp_path / "net.npz")
    assert_whole(kzs.load(tmp_path / "net.npz", problem_of()).best)
    np.testing.assert_array_equal(
        kzs.load(tmp_path / "net.npz").best["mlp.layers.1.bias"], result.best.mlp.layers[1].bias
    )
    with pytest.raises(ValueError, match="of another problem"):
        kzs.load(tmp_path / "net.npz", gaussian())
    leaves = pooled_leaves(problem, result.draws)
    np.testing.assert_array_equal(leaves[-1], result.draws.mlp.layers[1].bias.reshape(-1, 1))
    assert_whole(kzs.resume(problem, kzs.load(tmp_path / "net.npz"), draws=1, progress=False).best)


@pytest.mark.slow
def test_each_modes_best_is_whole():
    assert_whole(kzs.infer(problem_of(), 0, ess=50, progress=False).modes[0].best)


def test_a_weight_or_a_number_outside_a_module_still_needs_a_prior():
    class Pair(NamedTuple):
        first: object
        second: object

    layer = eqx.tree_at(lambda layer: layer.weight, eqx.nn.Linear(1, 1, key=jax.random.key(0)), kzs.Normal(0, 1))
    for prior in (layer, Pair(kzs.Normal(0, 1), 3.0), {"net": problem_of().prior, "rate": 0.1}):
        with pytest.raises(TypeError, match=r"not a prior.*kzs\.Fixed"):
            kzs.Problem(lambda _: 0.0, prior, 0.0, kzs.GaussianNoise(1))
