"""Writing the project: a confined aquifer between a recharge area and a river, as MODFLOW 6 and PEST++ files.

Each cell's conductivity is a parameter, and so is the recharge of each of four strips. Heads and the river's gain are
measured under today's pumping. The forecasts are of a second steady state, with a new well.
"""

import subprocess
from pathlib import Path

import numpy as np

LENGTH, THICKNESS, RIVER_STAGE = 3600.0, 30.0, 50.0
# Of log10 values: the mean, the sd, and half the range between the bounds.
CONDUCTIVITY, RECHARGE = (1.0, 0.4, 2.0), (-3.5, 0.1, 0.5)
CORRELATION_LENGTH, STRIPS = 700.0, 4
HEAD_SD, FLOW_SD = 0.05, 100.0
# As shares of the side, with a rate in m³/d.
WELLS, NEW_WELL = [(0.25, 0.3, -500.0), (0.7, 0.55, -700.0)], (0.45, 0.75, -900.0)
FORECAST_SITES = [(0.45, 0.75), (0.25, 0.3), (0.7, 0.55), (0.1, 0.1), (0.9, 0.1), (0.5, 0.4), (0.15, 0.8), (0.85, 0.85)]


def prior_draws(random: np.random.Generator, side: int, count: int) -> np.ndarray:
    """Fields with an exponential covariance, by circulant embedding, and then the strips' recharge."""
    steps = np.arange(3 * side)
    lags = np.minimum(steps, 3 * side - steps) * LENGTH / side
    spectrum = np.fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / CORRELATION_LENGTH)).real.clip(0)
    rows = []
    for _ in range(count):
        field = np.fft.irfft2(np.sqrt(spectrum) * np.fft.rfft2(random.normal(size=(3 * side,) * 2)), (3 * side,) * 2)
        parts = (field[:side, :side].ravel(), CONDUCTIVITY), (random.normal(size=STRIPS), RECHARGE)
        rows.append(np.concatenate([mean + np.clip(sd * z, -half, half) for z, (mean, sd, half) in parts]))
    return 10 ** np.array(rows)


def _block(name: str, *lines: str) -> str:
    return "\n".join([f"BEGIN {name}", *lines, f"END {name.split()[0]}", ""])


def _cell(side: int, row: float, column: float) -> str:
    return f"1 {int(row * side) + 1} {int(column * side) + 1}"


def _modflow_files(side: int, sites: list[tuple[float, float]]) -> dict[str, str]:
    size, packages = LENGTH / side, ("dis", "ic", "npf", "ghb", "wel", "rch", "obs")
    grid = {"delr": size, "delc": size, "top": THICKNESS, "botm": 0}
    wells = [f"{_cell(side, row, column)} {rate}" for row, column, rate in [*WELLS, NEW_WELL]]
    river = [f"1 {row + 1} {side} {RIVER_STAGE} {20 * size} river" for row in range(side)]
    heads = [f"h{number} HEAD {_cell(side, *site)}" for number, site in enumerate(sites)]
    solver = ["INNER_MAXIMUM 500", "INNER_DVCLOSE 1e-6", "INNER_RCLOSE 1e-3", "RELAXATION_FACTOR 0.97"]
    return {
        "mfsim.nam": _block("TIMING", "TDIS6 a.tdis")
        + _block("MODELS", "GWF6 a.nam a")
        + _block("EXCHANGES")
        + _block("SOLUTIONGROUP 1", "IMS6 a.ims a"),
        "a.tdis": _block("DIMENSIONS", "NPER 2") + _block("PERIODDATA", "1 1 1", "1 1 1"),
        "a.ims": _block("NONLINEAR", "OUTER_DVCLOSE 1e-4", "OUTER_MAXIMUM 20") + _block("LINEAR", *solver),
        "a.nam": _block("PACKAGES", *(f"{name.upper()}6 a.{name}" for name in packages)),
        "a.dis": _block("OPTIONS", "NOGRB")
        + _block("DIMENSIONS", "NLAY 1", f"NROW {side}", f"NCOL {side}")
        + _block("GRIDDATA", *(f"{name}\nCONSTANT {value}" for name, value in grid.items())),
        "a.ic": _block("GRIDDATA", f"strt\nCONSTANT {RIVER_STAGE}"),
        "a.npf": _block("GRIDDATA", "icelltype\nCONSTANT 0", "k\nOPEN/CLOSE k.dat"),
        "a.ghb": _block("OPTIONS", "BOUNDNAMES", "OBS6 FILEIN river.obs")
        + _block("DIMENSIONS", f"MAXBOUND {side}")
        + _block("PERIOD 1", *river),
        "a.wel": _block("DIMENSIONS", f"MAXBOUND {len(wells)}")
        + _block("PERIOD 1", *wells[:-1])
        + _block("PERIOD 2", *wells),
        "a.rch": _block("OPTIONS", "READASARRAYS") + _block("PERIOD 1", "recharge\nOPEN/CLOSE recharge.dat"),
        "a.obs": _block("CONTINUOUS FILEOUT heads.csv", *heads),
        "river.obs": _block("CONTINUOUS FILEOUT river.csv", "gain GHB river"),
    }


def _true_outputs(folder: Path, side: int, truth: np.ndarray, wells: int) -> np.ndarray:
    """From MODFLOW itself, without the templates and instructions that are under test."""
    np.savetxt(folder / "k.dat", truth[:-STRIPS].reshape(side, side))
    np.savetxt(folder / "recharge.dat", np.tile(truth[-STRIPS:][np.arange(side) * STRIPS // side], (side, 1)))
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    heads, river = (np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)[:, 1:] for name in ("heads", "river"))
    return np.concatenate([heads[0, :wells], river[0], heads[1, wells:], river[1]])


def write_project(folder: Path, side: int = 72, realisations: int = 300, wells: int = 40, seed: int = 0) -> dict:
    """Writes `aquifer.pst` and all that it needs. Gives the true value of each forecast.

    The truth is a further draw from the prior, and no member of the ensemble. The names are as long as pyEMU's.
    """
    random = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    sites = [tuple(site) for site in random.uniform(0.03, 0.97, (wells, 2))]
    cells = [f"pname:hk_inst:0_ptype:gr_i:{i}_j:{j}" for i in range(side) for j in range(side)]
    strips = [f"pname:recharge_inst:0_ptype:zn_zone:{strip}" for strip in range(STRIPS)]
    measured = [f"oname:heads_otype:lst_usecol:well{number}_time:1" for number in range(wells)]
    future = [f"oname:heads_otype:lst_usecol:site{number}_time:2" for number in range(len(FORECAST_SITES))]
    gains = [f"oname:river_otype:lst_usecol:gain_time:{time}" for time in (1, 2)]

    def template(rows: list[list[str]]) -> str:
        return "ptf ~\n" + "".join(" ".join(f"~{name}~" for name in row) + "\n" for row in rows)

    def reading(names: list[str]) -> str:
        return "l1 " + " ".join(f"@,@ !{name}!" for name in names) + "\n"

    files = _modflow_files(side, sites + FORECAST_SITES) | {
        "k.tpl": template([cells[start : start + side] for start in range(0, side**2, side)]),
        "recharge.tpl": template([[strips[column * STRIPS // side] for column in range(side)]] * side),
        "heads.ins": "pif @\nl1\n" + reading(measured) + reading(["dum"] * wells + future),
        "river.ins": "pif @\nl1\n" + reading(gains[:1]) + reading(gains[1:]),
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    truth, *ensemble = prior_draws(random, side, 1 + realisations)
    rows = np.column_stack([np.arange(realisations), ensemble])
    np.savetxt(folder / "prior.csv", rows, "%.6g", ",", header=",".join(["real_name", *cells, *strips]), comments="")

    outputs = dict(
        zip([*measured, gains[0], *future, gains[1]], _true_outputs(folder, side, truth, wells), strict=True)
    )
    noise = dict.fromkeys(measured, (HEAD_SD, "heads")) | {gains[0]: (FLOW_SD, "river")}
    forecasts = {name: float(value) for name, value in outputs.items() if name not in noise}
    control = [
        "pcf\n* control data\nrestart estimation\n* parameter data",
        *(
            f"{name} log factor {10**mean:g} {10 ** (mean - half):g} {10 ** (mean + half):g} {group} 1 0 1"
            for names, (mean, _, half), group in ((cells, CONDUCTIVITY, "hk"), (strips, RECHARGE, "recharge"))
            for name in names
        ),
        "* observation data",
        *(f"{name} {random.normal(outputs[name], sd):.4f} {1 / sd:g} {group}" for name, (sd, group) in noise.items()),
        *(f"{name} 0 0 forecasts" for name in forecasts),
        "* model command line\nmf6\n* model input/output",
        "k.tpl k.dat\nrecharge.tpl recharge.dat\nheads.ins heads.csv\nriver.ins river.csv",
        "++ies_par_en(prior.csv)\n",
    ]
    (folder / "aquifer.pst").write_text("\n".join(control))
    return forecasts
