"""The states in files of formats 1 and 2, by today's names."""

import dataclasses
from typing import Any

import numpy as np

from .._base.trees import named_leaves, rebuilt
from .._methods import BUILT_IN, KalmanHMC
from .._methods.knowledge import Knowledge
from .._methods.mixture_moves import mixture_kernel
from .._methods.named import Staged
from .._results.plan import Automatic, Plan
from .._results.record import Record
from .state import Stage, Trials, described, state_from

Leaves = dict[str, Any]
# Pieces of names that have changed wherever they stood.
_WORDS = {
    "chart.": "transform.",
    "charted.": "transformed.",
    "shear.": "quadratic.",
    "patches.": "mixture.",
    "log_masses": "log_weights",
}
# Format 2's `infer` had these, in this order. Its search was over at stage 2, and its draws came at stage 3.
_METHODS, _DONE, _DRAW = ("mixture", "exact Kalman", "Hamiltonian", "manifold", "surrogate"), 2, 3


def upgraded(record: Record, version: int) -> Record:
    if version > 2:
        return record
    plan, findings = record.plan, {name: x for name, x in record.findings.items() if name != "rowless_tally"}
    # Where the host had not counted them, each batch is taken to hold one run for each chain.
    findings.setdefault("batches", np.asarray(-(-record.total("evaluations") // plan.chains)))
    if isinstance(plan.sampler, Automatic):
        methods = tuple(next(method for method in BUILT_IN if method.name == name) for name in _METHODS)
        plan = dataclasses.replace(plan, sampler=dataclasses.replace(plan.sampler, methods=methods))
    record, state = dataclasses.replace(record, plan=plan, findings=findings), record.state
    if not record.has_begun:
        return record
    state = _with_frames(_from_format_1(state, plan, record.generations) if version == 1 else state)
    for old, new in _WORDS.items():
        state = {name.replace(old, new): leaf for name, leaf in state.items()}
    if not isinstance(plan.sampler, Automatic):
        return dataclasses.replace(record, state=_of_named(state, plan))
    record = dataclasses.replace(record, state=_of_infer(state, plan))
    return described(record, state_from(plan.sampler.methods, record.state), plan.sampler.methods)


def _renamed(state: Leaves, prefixes: dict[str, str]) -> Leaves:
    """The first prefix that matches counts."""
    return {
        next((new + name.removeprefix(old) for old, new in prefixes.items() if name.startswith(old)), name): leaf
        for name, leaf in state.items()
    }


def _under(state: Leaves, prefix: str, new: str) -> Leaves:
    return {new + name.removeprefix(prefix): leaf for name, leaf in state.items() if name.startswith(prefix)}


def _from_format_1(old: Leaves, plan: Plan, generation: int) -> Leaves:
    """As format 2. Warm-up was then part of each sampler's own state."""
    prefixes = {
        "learned.search.": "warmup.search.",
        "search.": "warmup.search.",
        "learned.fits": "warmup.clock.fits",
        "debt": "warmup.clock.debt",
        "learned.": "kernel.learned.",
        "tuning.": "kernel.tuning.",
        "crossover.": "kernel.",
        **{name: f"kernel.{name}" for name in ("mean", "covariance", "factor", "log_scale")},
        **{name: f"carried.{name}" for name in ("gradients", "stale", "frames.", "archive.", "history.")},
    }
    # A random walk carries nothing but the history.
    state = _renamed(old, prefixes | ({"history.": "carried."} if "factor" in old else {}))
    zero = np.zeros((), old["chains.position"].dtype)
    added: Leaves = {"generation": np.int32(generation), "roughness": zero}
    if isinstance(plan.sampler, Staged):
        ends = [int(share * plan.warmup) for share in plan.sampler.refit_shares]
        arrived = state["warmup.search.stage"] == _DONE
        until = min([end for end in ends if end >= generation] + [plan.warmup]) if arrived else 0
        clock = {"fits": arrived, "until": until, "rest": 0, "debt": 0}
        added |= {f"warmup.clock.{name}": np.int32(value) for name, value in clock.items()}
        added |= {"warmup.search.difference": zero, "kernel.tuning.jitter": zero}
    return {name: np.asarray(array) for name, array in (added | state).items()}


def _with_frames(state: Leaves) -> Leaves:
    """Older files hold each of the manifold move's frames as an SVD, and no momenta."""
    if "carried.frames.strengths" not in state:
        return state
    state = dict(state)
    strengths, right = (state.pop(f"carried.frames.{name}") for name in ("strengths", "right"))
    cosines = (1 + strengths[:, None] ** 2) ** -0.5
    axes = [-right.swapaxes(1, 2) * strengths[:, None] * cosines, np.eye(right.shape[1], dtype=right.dtype) * cosines]
    state["carried.frames.normals"] = np.concatenate(axes, axis=1)
    state["carried.frames.log_area"] = np.log1p(strengths**2).sum(axis=1) / 2
    lifted = np.concatenate([state["chains.position"], state["chains.residual"]], axis=1)
    return state | {"carried.momenta": np.zeros_like(lifted), "carried.stale": np.asarray(True)}


def _of_named(old: Leaves, plan: Plan) -> Leaves:
    sampler, own = plan.sampler, {"kernel.": "kernel.tuning."} if not isinstance(plan.sampler, Staged) else {}
    state = _renamed({name: x for name, x in old.items() if not name.startswith("warmup.")}, own | {"atlas.": "table."})
    state |= {"version": np.int32(1), "kernel.adapting": np.False_}
    if isinstance(sampler, KalmanHMC):
        state = {name: leaf for name, leaf in state.items() if ".archive." not in name}
        state |= {"kernel.tuning.most_steps": np.int32(sampler.max_steps), "kernel.tuning.shares_centre": np.False_}
    if "warmup.search.stage" not in old:
        return state
    generation, positions, is_done = old["generation"], old["chains.position"], old["warmup.search.stage"] == _DONE
    counts, chains = np.zeros(plan.chains, np.int32), _under(old, "chains.", "points.")
    # Steps with a shared Jacobian, if they were under way, give way to each chain's own.
    search = _under(old, "warmup.search.", "") | _under(chains, "", "shared.") | _under(chains, "", "descent.")
    search |= {"shared.rounds": counts[0], "shared.arrived": is_done, "shared.promising": np.False_}
    search |= {"descent.anchors": old["warmup.search.starts.position"], "descent.rounds": counts + search["rounds"]}
    search |= {"goal.rounds": np.int32(40), "goal.precise": np.False_, "goal.patience": np.int32(6)}
    history = {"states": np.tile(positions, (4, 1)), "offered": np.int32(4 * plan.chains)}
    clock = _under(old, "warmup.clock.", "")
    warmup = (
        _under(search, "", "search.")
        | _under(history, "", "history.")
        | _under(old, "kernel.learned.archive.", "history.")
    )
    warmup |= {"fits": clock["fits"], "until": clock["until"], "resting_until": generation + clock["rest"]}
    return state | _under(warmup | {"runs": clock["debt"] + plan.chains * generation}, "", "warmup.")


def _of_infer(old: Leaves, plan: Plan) -> Leaves:
    """Tuning that was under way begins again, from a new fit."""
    was, name = _under(old, "ledger.", ""), _METHODS[int(old["ledger.method"])]
    stage = Stage.MOVE if was["stage"] == _DRAW else min(int(was["stage"]), Stage.FIT)
    kept = {field: was[field] for field in Trials._fields if field in was}
    trials = Trials.none(len(_METHODS), 0, False).noting(
        **kept | {"stage": stage, "tuned": was["began"], "counts": was["trials"]}
    )
    state = {key: leaf for key, leaf in old.items() if key.startswith(("generation", "chains.", "labels"))}
    state |= _under(named_leaves(trials), "", "trials.")
    if "modes.peaks" not in old:
        return state
    knowledge = {"roughness": old["roughness"], "is_whole": was["followed"], "fits": was["fits"]}
    for before, now in {
        "modes.": "",
        "history.": "",
        "cover.": "mixture.",
        "learned.geometry.": "geometry.",
        "atlas.": "table.",
    }.items():
        knowledge |= _under(old, before, now or before)
    states = {name: _under(old, "tuning.", "kernel.tuning.") | _under(old, "carried.", "carried.")}
    if name == "mixture" and "cover.centres" in old:
        fresh = named_leaves(mixture_kernel(rebuilt(Knowledge, knowledge), 0.2))
        states[name] = _under(fresh, "", "kernel.") | _under(old, "patch_tuning.", "kernel.tuning.")
    elif name in ("exact Kalman", "Hamiltonian"):
        states[name] |= _under(old, "learned.", "kernel.learned.") | {"kernel.tuning.shares_centre": np.False_}
    if "apprentice.stalls" in old:
        fields = {"experience.": "training_set.", "stand_in.": "surrogate.", "showing.taught": "validation.examples"}
        fields |= {"showing.": "validation.", "scouts": "probes"}
        states["surrogate"] = _under(_renamed(_under(old, "apprentice.", ""), fields), "", "kernel.learned.")
    for method, own in states.items():
        if stage == Stage.MOVE or method == "surrogate":
            state |= _under(own | {"version": np.int32(1), "kernel.adapting": np.False_}, "", f"methods.{method}.")
    return state | _under(knowledge, "", "knowledge.")
