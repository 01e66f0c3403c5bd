import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._base.arrays import stacked
from kzs_jax._many import chunks, models, stages
from many_problems import INPUTS, folded, inferred

pytestmark = pytest.mark.slow
ON_FOUR_DEVICES = """
import sys, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
sys.path[:0] = sys.argv[2:]
from many_problems import infer_many
infer_many(mesh=jax.make_mesh((4,), ("devices",))).save(sys.argv[1])
"""


@pytest.mark.parametrize("stage", [stages.search, stages.fit, stages.draw])
def test_each_stage_exports_for_cuda_and_tpu_with_no_call_to_the_host(stage, float32):
    group = models.traced_once(folded, INPUTS, [0, 1], 2)
    fitted = stacked([stages.Fitted.at_first(np.zeros(2, np.uint32), group.point.traced.outputs, np.nan)] * 2)

    def program(*rows):
        return jax.tree.leaves(chunks.whole_stage(group.point, *rows, stage=stage, at_once=512, mesh=None))

    exported = jax.export.export(jax.jit(program), platforms=("cuda", "tpu"))(group.own([0, 1]), fitted)
    assert exported.platforms == ("cuda", "tpu") and "callback" not in exported.mlir_module()


@pytest.mark.long
def test_four_devices_give_the_same_answers(tmp_path):
    tests = Path(__file__).parents[1]
    subprocess.run([sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "four.npz", tests, tests.parent], check=True)
    for result, alone in zip(kzs.load(tmp_path / "four.npz"), inferred(), strict=True):
        np.testing.assert_allclose(result.draws["x"], alone.draws["x"], atol=1e-5)
