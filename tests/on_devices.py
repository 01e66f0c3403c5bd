"""Run by test_devices.py in processes of their own, since JAX fixes its devices when it starts.

Arguments: an output folder, and for a run over two processes also a port and this one's rank.
"""

import sys
from pathlib import Path

import jax

folder, distributed = Path(sys.argv[1]), len(sys.argv) > 2
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if distributed else 4)
if distributed:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[3]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

import equinox as eqx  # noqa: E402
import numpy as np  # noqa: E402

import kzs_jax as kzs  # noqa: E402
from kzs_models import AquiferModel  # noqa: E402
from posteriors import EVERY_SAMPLER, ON_FOUR_DEVICES, piled, sample  # noqa: E402

mesh = jax.make_mesh((4,), ("devices",))
for name in ["ExactKalman"] if distributed else ON_FOUR_DEVICES:
    path = folder / f"{name}.npz"
    draws = 1000 if name in ("ExactKalman", "KalmanHMC", "ManifoldHMC") else 4000
    result = sample(piled(), EVERY_SAMPLER[name], mesh=mesh, draws=draws // 2, checkpoint=path)
    result = kzs.resume(piled(), result, draws=draws // 2, mesh=mesh, checkpoint=path, progress=False)
np.save(folder / f"seen by {jax.process_index()}.npy", result.draws)

if not distributed:
    # A model may hold a key, and the caller may have made the mesh the current one.
    class Keyed(eqx.Module):
        key: jax.Array

        def __call__(self, x):
            return x + jax.random.normal(self.key, (2,))

    keyed = kzs.Problem(Keyed(jax.random.key(3)), kzs.Normal(0, 1, shape=2), np.zeros(2), kzs.GaussianNoise(1))
    with jax.set_mesh(mesh):
        sample(keyed, None, mesh=mesh, draws=500).save(folder / "keyed.npz")
        pure = jax.jit(lambda key: kzs.run(keyed, key, kzs.AM(), chains=8, warmup=0, draws=4000, mesh=mesh).draws)
        np.save(folder / "keyed under jit.npy", pure(0))

    kzs.infer(piled(), 0, mesh=mesh, progress=False).save(folder / "infer.npz")

    # Only the model takes a tanh, and only it has an axis of 37.
    wide = kzs.Problem(
        lambda x: jax.numpy.tanh(x[0] * np.arange(37)), kzs.Normal(0, 1, shape=2), np.zeros(37), kzs.GaussianNoise(1)
    )
    for name in ("DreamZS", "KalmanHMC"):
        whole = jax.jit(
            lambda p, name=name: kzs.run(p, 0, EVERY_SAMPLER[name], chains=20, warmup=0, draws=5, mesh=mesh).draws
        )
        (folder / f"{name}.hlo").write_text(whole.lower(wide).compile().as_text())
    # A model that indexes its own arrays must trace under the mesh too.
    aquifer = kzs.Problem(AquiferModel(), kzs.Normal(0, 1, shape=120), np.zeros(243), kzs.GaussianNoise(1))
    jax.eval_shape(lambda: kzs.run(aquifer, 0, chains=4, warmup=20, draws=1, mesh=mesh).draws)
