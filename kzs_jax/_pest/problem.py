"""`kzs.from_pest`: a control file as a problem."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.caution import caution
from .._base.checks import covariance_factor, require_count, require_positive
from .._problem.noise.base import GaussianNoise
from .._problem.problem import Problem
from .commands import for_a_copy
from .covariance import read_covariance
from .files import model_files
from .folders import Folders
from .forecasts import read_forecasts
from .inputs import Inputs
from .model import PestModel, Simulation
from .observations import (
    Observation,
    equation_rows,
    is_regularisation,
    observation_rows,
    read_equations,
    read_observations,
)
from .outputs import Outputs
from .parameters import read_parameters
from .prior import KINDS, read_prior
from .sections import Sections
from .text import existing, listed, words

_REFUSED_OPTIONS = {
    "tie_by_group": "Tie the parameters in the parameter data",
    "enforce_tied_bounds": "Narrow the parents' bounds",
}
# What PESTPP-IES takes from these files, it may take nowhere else.
_UNUSED_OPTIONS = {
    "ies_par_en": "prior",
    "ies_parameter_ensemble": "prior",
    "ies_obs_en": "noise",
    "ies_observation_ensemble": "noise",
    "ies_weight_ensemble": "noise",
    "ies_weight_en": "noise",
    "ies_phi_factor_file": "noise",
}
_SOURCES = {"prior": "the bounds or parcov", "noise": "the weights, standard_deviation or obscov"}
# Its square is still a number in float32.
_NO_NOISE = 1e-18


class Reading(NamedTuple):
    """`account` says what was read, and `doubts` what the user might not expect."""

    problem: Problem
    observations: int
    forecasts: list[str]
    account: str
    doubts: list[str]


def from_pest(
    path: str | os.PathLike[str], *, workers: int = 1, timeout: float | None = None, prior: str = "normal"
) -> Problem:
    """A PEST control file as a problem. Sampling it runs the file's commands, in copies of its folder.

    The parameters are a dict of the adjustable ones by lower-case name, in the units of PARVAL1: not logs, and before
    scale and offset. The data are the observations in the file's order, with NaN for those of zero weight, and then
    any prior information. `problem.forward.observation_names` names them.

    Args:
        path: A control file of version 1 or 2.
        workers: How many model runs go at once, on this machine.
        timeout: The most seconds that one run may take. Its programs and their children are then ended, and it
            counts as failed.
        prior: "normal" is what PEST++ assumes, cut at the bounds. "uniform" is flat between them. Both are over the
            log of a log-transformed parameter.
    """
    reading = read_control_file(Path(path), workers, timeout, prior)
    for doubt in reading.doubts:
        caution(doubt)
    return reading.problem


def read_control_file(path: Path, workers: int = 1, timeout: float | None = None, prior: str = "normal") -> Reading:
    workers = require_count(workers, "workers", 1)
    if timeout is not None:
        require_positive(timeout, "timeout")
    if prior not in KINDS:
        raise ValueError(f"prior must be {' or '.join(map(repr, KINDS))}, not {prior!r:.60}.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path of a PEST control file.")
    folder = path.parent.resolve()
    sections = Sections(folder / path.name)
    mode = _mode(sections)
    parameters = read_parameters(sections)
    measured, stated = observation_rows(sections), equation_rows(sections)
    observations, equations = read_observations(measured, mode), read_equations(stated, mode, parameters)
    if not (fitted := sum(not np.isnan(each.value) for each in observations)):
        raise ValueError(
            f"{path.name} has no observation with weight, so there is nothing to fit. Give weights of 1/sd."
        )
    if not (commands := [for_a_copy(line, folder) for _, line in sections.inline.get("model command line", [])]):
        raise ValueError(f"{path.name} has no command. Give one under '* model command line'.")
    templates, instructions = model_files(sections)
    inputs, outputs = Inputs(templates, parameters, sections), Outputs(instructions, observations, sections)
    distribution, prior_sds = read_prior(sections, parameters, prior)
    folders = Folders(folder)
    folders.require_room(workers)

    data = observations + [equation.datum for equation in equations]
    simulation = Simulation(parameters, inputs, commands, outputs, equations, folders, timeout)
    model = PestModel(simulation, tuple(each.name for each in data), workers)
    noise = _noise(sections, data, len(observations))
    problem = Problem(model, distribution, np.array([each.value for each in data]), noise)

    doubts = [
        f"{option} is not used: the {part} comes from {_SOURCES[part]}."
        for option, part in _UNUSED_OPTIONS.items()
        if option in sections.options
    ]
    if left_out := sum(is_regularisation(row, mode) and row.number("weight") > 0 for row in measured + stated):
        doubts.append(
            f"The regularisation groups ({left_out:,} entries) are left out, and the prior takes their place. "
            "To fit them with weights of 1/sd, set PESTMODE to estimation."
        )
    if coarse := inputs.coarse(prior_sds):
        doubts.append(f"Narrow template fields round {listed(coarse)}, which makes the model rough. Widen them.")
    account = (
        f"Read {path.name}: {len(parameters.adjustable):,} of {len(parameters.every):,} parameters adjustable, "
        f"{fitted:,} of {len(observations):,} observations fitted"
        + (f", and {len(equations):,} of prior information." if equations else ".")
    )
    forecasts, left_aside = read_forecasts(sections, observations)
    return Reading(problem, len(observations), forecasts, account, doubts + left_aside)


def _mode(sections: Sections) -> str:
    """PESTMODE, once the settings that would change the problem's meaning have been refused."""
    name, control = sections.path.name, sections.inline.get("control data")
    mode = (words(control[0][1])[:2][-1] if control else sections.options.get("pestmode", "estimation")).lower()
    if not mode.startswith(("estimation", "regul")):
        raise ValueError(f"{name}: PESTMODE {mode} is not supported. Use estimation or regularisation.")
    if "svd assist" in sections.inline:
        raise ValueError(f"{name} is for SVD-assist, which is not supported. Give the base control file.")
    for option, remedy in _REFUSED_OPTIONS.items():
        if sections.is_on(option):
            raise ValueError(f"{name}: {option} is not supported. {remedy} instead.")
    return mode


def _noise(sections: Sections, data: list[Observation], observations: int) -> GaussianNoise:
    sds, folder = np.array([each.sd for each in data]), sections.path.parent
    # An output that was never measured has no noise to speak of, but an sd must be positive.
    sds[np.isnan(sds)] = _NO_NOISE
    if not (file := sections.options.get("obscov")):
        return GaussianNoise(sds)
    rows = [row for row in range(observations) if not np.isnan(data[row].value)]
    path = existing(folder, file, f"{sections.path.name}, obscov")
    covariance = read_covariance(path, folder, [data[row].name for row in rows], [each.name for each in data])
    if covariance.ndim == 1:
        sds[rows] = np.sqrt(covariance)
        return GaussianNoise(sds)
    covariance_factor(covariance, f"The matrix in {file}")
    whole = np.diag(sds**2)
    whole[np.ix_(rows, rows)] = covariance
    return GaussianNoise(cov=whole)
