"""Run by test_devices.py in a process of its own, with two devices. Argument: an output folder."""

import sys
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import kzs_jax as kzs  # noqa: E402
from kzs_jax._base.compiling import Compiled  # noqa: E402
from kzs_jax._base.devices import current_device  # noqa: E402
from posteriors import compiles, piled  # noqa: E402

folder, second, problem = Path(sys.argv[1]), jax.devices()[1], piled()
alone, used = Compiled._alone, set()


def noting_devices(*arguments):
    program = alone(*arguments)

    def call(*arguments, **static):
        output = program(*arguments, **static)
        used.update(*(leaf.devices() for leaf in jax.tree.leaves(output)))
        return output

    call.lower = program.lower
    return call


Compiled._alone = noting_devices
with jax.default_device(second), compiles() as compiled:
    assert current_device() == second
    result = kzs.infer(problem, 0, max_seconds=1e4, progress=False)
    # With a time limit the moves are compiled on another thread, which does not inherit the device.
    assert compiled.count("jit(advance)") == 1, compiled
    kzs.predictive(problem, result, 8)
assert used == {second}, used

used.clear()
kzs.resume(problem, result, draws=50, progress=False).save(folder / "moved.npz")
assert used == {jax.devices()[0]}, used
