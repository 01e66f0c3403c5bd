"""Small PEST cases for the tests, written into a folder."""

import contextlib
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest

CONTROL = """pcf
* control data
restart estimation
4 4 1 1 2
1 1 single point
10 -3 0.3 0.03 10
10 10 0.001
0.1
50 0.005 4 4 0.005 4
1 1 1
* parameter groups
all relative 0.01 0.0 switch 2.0 parabolic
* parameter data
rch none relative 2.0 -1.0 7.0 all 0.5 10.0 1
hk log factor 10.0 0.1 1000.0 all 1.0 0.0 1
ss fixed factor 3.0 1.0 5.0 all 2.0 0.0 1
vk tied factor 2.5 0.1 100.0 all 1.0 0.0 1
vk hk
* observation groups
heads
beliefs
* observation data
o_rch 11.5 4.0 heads
o_hk 20.0 0.5 heads
o_ss 6.0 0.0 heads
o_vk 5.0 0.0 heads
* model command line
cp model.in model.out
* model input/output
model.tpl model.in
model.ins model.out
* prior information
pi1 2.0 * log(hk) - 1.0 * rch = 0.5 10.0 beliefs
"""
TEMPLATE = "ptf ~\n" + "".join(f"{name} ~{name:^22}~\n" for name in ("rch", "hk", "ss", "vk"))
INSTRUCTIONS = "pif @\nl1 w !o_rch!\nl1 w !o_hk!\nl1 w !o_ss!\nl1 w !o_vk!\n"
POINT = {"rch": 3.0, "hk": 100.0}
AT_POINT = [11.5, 100.0, 6.0, 25.0, 1.0]


def echo_case(folder: Path, *changes: tuple[str, str]) -> Path:
    """A model that gives back its input. Each change replaces text in whichever files hold it."""
    files = {"case.pst": CONTROL, "model.tpl": TEMPLATE, "model.ins": INSTRUCTIONS}
    for old, new in changes:
        assert any(old in text for text in files.values()), old
        files = {name: text.replace(old, new) for name, text in files.items()}
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / "case.pst"


def with_options(*options: str) -> tuple[str, str]:
    return "* parameter groups", "".join(f"++{option}\n" for option in options) + "* parameter groups"


def with_command(command: str) -> tuple[str, str]:
    return "cp model.in model.out", command


@contextlib.contextmanager
def local_cluster(folder: Path):
    """Two workers in this process, which reach their scheduler over the loopback."""
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        local_directory=folder,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **loopback,
    ) as cluster:
        yield cluster


def run_once(problem, point=POINT):
    """On the host, where a failure is raised and nothing is compiled."""
    return problem.forward._simulation(np.array([point[name] for name in sorted(point)]))


def contents(folder: Path) -> dict[str, bytes]:
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def prior_draws(problem, count=20_000):
    return jax.jit(jax.vmap(problem.from_normal))(np.random.default_rng(0).normal(size=(count, problem.size)))


# Drawdowns that are linear in log10(t) and in r, printed with Fortran's D exponents.
WELL = r"""
#include <math.h>
#include <stdio.h>
#include <string.h>
int main(void) {
    double t, r, datum, t2;
    char text[40];
    FILE *in = fopen("input/well.dat", "r"), *out = fopen("output/well.out", "w");
    if (!in || !out || fscanf(in, "%lf %lf %lf %lf", &t, &r, &datum, &t2) != 4) return 3;
    fprintf(out, " WELL MODEL\n DRAWDOWNS\n");
    for (int i = 0; i < 5; i++) {
        sprintf(text, "%.12E", datum + (i + 1) * log10(i < 4 ? t : t2) + (2 - i) * r);
        *strchr(text, 'E') = 'D';
        fprintf(out, " %d %s\n", i, text);
    }
    return 0;
}
"""


def well_case(folder: Path, version: int) -> Path:
    """Written by pyEMU, and then saved as on Windows."""
    pyemu = pytest.importorskip("pyemu")
    if (compiler := shutil.which("cc") or shutil.which("gcc")) is None:
        pytest.skip("There is no C compiler.")
    for part in ("bin", "input", "output"):
        (folder / part).mkdir(parents=True)
    subprocess.run([compiler, "-x", "c", "-", "-o", folder / "bin/well", "-lm"], input=WELL.encode(), check=True)
    fields = "\n".join(f"~{name:^18}~" for name in ("T", "R", "DATUM", "T2"))
    (folder / "input/well.tpl").write_text(f"ptf ~\n{fields}\n")
    (folder / "well.ins").write_text("pif @\n@DRAWDOWNS@\n" + "".join(f"l1 !dum! !S{i}!\n" for i in range(5)))
    pst = pyemu.Pst.from_par_obs_names(["t", "r", "datum", "t2"], [f"s{i}" for i in range(5)])
    for name, cells in {
        "t": ("log", 10.0, 0.1, 1000.0, 1.0, 0.0),
        "r": ("none", 1.0, -3.0, 5.0, 0.5, -1.0),
        "datum": ("fixed", 100.0, 1.0, 200.0, 1.0, 0.0),
        "t2": ("tied", 100.0, 1.0, 1e4, 1.0, 0.0),
    }.items():
        pst.parameter_data.loc[name, ["partrans", "parval1", "parlbnd", "parubnd", "scale", "offset"]] = cells
    pst.parameter_data["partied"] = [{"t2": "t"}.get(name) for name in pst.par_names]
    pst.observation_data["obsval"] = [100.9, 102.5, 103.7, 105.4, 0.0]
    pst.observation_data["weight"] = [5.0, 5.0, 2.0, 2.0, 0.0]
    pst.add_pi_equation(["t"], pilbl="pumping_test", rhs=1.0, weight=10.0, obs_group="tests")
    frame = type(pst.parameter_data)
    pst.model_input_data = frame({"pest_file": ["input\\well.tpl"], "model_file": ["input\\well.dat"]})
    pst.model_output_data = frame({"pest_file": ["well.ins"], "model_file": ["output\\well.out"]})
    pst.model_command = ["bin\\well"]
    pst.write(str(folder / "well.pst"), version=version)
    for path in folder.rglob("*"):
        if path.suffix in (".pst", ".csv", ".tpl", ".ins"):
            path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    return folder / "well.pst"


def well_posterior():
    """The mean and covariance of (log10 t, r), and the forecast as a function of them.

    The bounds lie over ten posterior sds away, so the cut does not show.
    """
    index = np.arange(4)
    design = np.vstack([np.column_stack([index + 1, (2 - index) * 0.5]), [1, 0]])
    data = np.append(np.array([100.9, 102.5, 103.7, 105.4]) - 100 + (2 - index), 1.0)
    weights, prior_mean, prior_sd = np.array([5.0, 5, 2, 2, 10]), np.array([1.0, 1.0]), np.array([1.0, 2.0])
    covariance = np.linalg.inv(design.T * weights**2 @ design + np.diag(prior_sd**-2))
    mean = covariance @ (design.T * weights**2 @ data + prior_mean / prior_sd**2)
    return mean, covariance, lambda t, r: 100 + 5 * np.log10(10 * t) - 2 * (0.5 * r - 1)
