"""`kzs.from_pest`: a control file as a problem."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.caution import caution
from .._base.checks import require_count, require_positive
from .._problem.problem import Problem
from .commands import for_a_copy
from .files import model_files
from .folders import Folders
from .forecasts import read_forecasts
from .groups import covariance_files, noise_covariances, preferred_values
from .inputs import Inputs
from .model import PestModel
from .noise import read_noise
from .observations import (
    Observation,
    equation_rows,
    is_regularisation,
    observation_rows,
    read_equations,
    read_observations,
)
from .options import unused_settings
from .outputs import Outputs
from .parameters import Parameters, read_parameters
from .prior import KINDS, read_prior
from .sections import Sections
from .simulation import Simulation
from .text import listed, words


class Reading(NamedTuple):
    """`account` says what was read, and `doubts` what the user might not expect.

    The first `observations` of the `data` are the model's outputs, and the rest are prior information.
    """

    problem: Problem
    data: list[Observation]
    observations: int
    forecasts: list[str]
    account: str
    doubts: list[str]


def from_pest(
    path: str | os.PathLike[str],
    *,
    workers: int = 1,
    timeout: float | None = None,
    prior: str = "normal",
    robust: bool = False,
    scheduler: str | None = None,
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
        prior: "normal" is fitted to the ensemble in `ies_par_en`, or without one is what PEST++ assumes. "covariance"
            is the latter even so. Both are cut at the bounds. "uniform" is flat between them. All are over the log of
            a log-transformed parameter.
        robust: Take the errors to be Student's t with 4 degrees of freedom, so that a few bad observations pull less.
        scheduler: The address of a Dask scheduler, whose workers then make the runs, in place of `workers`. Each is
            sent the control file's folder once. It needs the `dask` extra.
    """
    reading = read_control_file(Path(path), workers, timeout, prior, robust, scheduler)
    for doubt in reading.doubts:
        caution(doubt)
    return reading.problem


def read_control_file(
    path: Path,
    workers: int = 1,
    timeout: float | None = None,
    prior: str = "normal",
    robust: bool = False,
    scheduler: str | None = None,
) -> Reading:
    workers = require_count(workers, "workers", 1)
    if timeout is not None:
        require_positive(timeout, "timeout")
    if prior not in KINDS:
        raise ValueError(f"prior must be {' or '.join(map(repr, KINDS))}, not {prior!r:.60}.")
    if robust not in (True, False):
        raise ValueError(f"robust must be True or False, not {robust!r:.60}.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
        raise ValueError(f"scheduler must be the address that 'dask scheduler' prints, not {scheduler!r:.60}.")
    if scheduler is not None and workers > 1:
        raise ValueError("Give workers= or scheduler=, not both. A cluster makes one run on each of its threads.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path of a PEST control file.")
    folder = path.parent.resolve()
    sections = Sections(folder / path.name)
    mode = _mode(sections)
    parameters = read_parameters(sections)
    measured, stated = observation_rows(sections), equation_rows(sections)
    observations, equations = read_observations(measured, mode), read_equations(stated, mode, parameters)
    if not any(each.is_fitted for each in observations):
        raise ValueError(
            f"{path.name} has no observation with weight, so there is nothing to fit. Give weights of 1/sd."
        )
    if not (commands := [for_a_copy(line, folder) for _, line in sections.inline.get("model command line", [])]):
        raise ValueError(f"{path.name} has no command. Give one under '* model command line'.")
    templates, instructions = model_files(sections)
    inputs, outputs = Inputs(templates, parameters, sections), Outputs(instructions, observations, sections)
    files = covariance_files(sections)
    preferred = preferred_values(files, measured + stated, mode, parameters)
    distribution, prior_sds, prior_notes, has_preferred = read_prior(sections, parameters, prior, preferred)

    data = observations + [equation.datum for equation in equations]
    errors, data = read_noise(
        sections, data, len(observations), noise_covariances(files, measured + stated, mode), robust
    )
    simulation = Simulation(parameters, inputs, commands, outputs, equations, Folders(folder), timeout)
    model = PestModel(simulation, tuple(each.name for each in data), workers, scheduler)
    problem = Problem(model, distribution, np.array([each.value for each in data]), errors)

    doubts = unused_settings(sections) + prior_notes
    regularising = sum(is_regularisation(row, mode) and row.number("weight") > 0 for row in measured + stated)
    if (left_out := regularising - has_preferred * sum(len(each.centres) for each in preferred)) > 0:
        doubts.append(
            f"The regularisation groups ({left_out:,} entries) are left out, and the prior takes their place. "
            "To fit them with weights of 1/sd, set PESTMODE to estimation."
        )
    if coarse := inputs.coarse(prior_sds):
        doubts.append(f"Narrow template fields round {listed(coarse)}, which makes the model rough. Widen them.")
    forecasts, left_aside = read_forecasts(sections, observations)
    account = _account(path.name, parameters, observations, len(equations))
    account += " The errors are Student's t, with 4 degrees of freedom and a scale of 1/weight." * robust
    return Reading(problem, data, len(observations), forecasts, account, doubts + left_aside)


def _account(file: str, parameters: Parameters, observations: list[Observation], equations: int) -> str:
    fitted, limits = sum(each.is_fitted for each in observations), sum(bool(each.limits) for each in observations)
    return (
        f"Read {file}: {len(parameters.adjustable):,} of {len(parameters.every):,} parameters adjustable, "
        f"{fitted:,} of {len(observations):,} observations fitted"
        + (f", {limits:,} of them as inequalities." if limits else ".")
        + bool(equations)
        * (
            f" Prior information (equations: {equations:,}) is fitted as further data, with weights of 1/sd, on top "
            "of the prior. If it only repeats the prior, that counts twice: give it zero weight."
        )
    )


def _mode(sections: Sections) -> str:
    """PESTMODE, once the settings that would change the problem's meaning have been refused."""
    name, control = sections.path.name, sections.inline.get("control data")
    mode = (words(control[0][1])[:2][-1] if control else sections.options.get("pestmode", "estimation")).lower()
    if not mode.startswith(("estimation", "regul")):
        raise ValueError(f"{name}: PESTMODE {mode} is not supported. Use estimation or regularisation.")
    if "svd assist" in sections.inline:
        raise ValueError(f"{name} is for SVD-assist, which is not supported. Give the base control file.")
    if sections.is_on("enforce_tied_bounds"):
        raise ValueError(f"{name}: enforce_tied_bounds is not supported. Narrow the parents' bounds instead.")
    return mode
