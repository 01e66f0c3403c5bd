"""Whether `kzs.compare` finds the noise model that made the data: python -m bench.which_noise

Each case is a year of flow from two linear stores, with rainfall, parameters and gaps of its own. It is fitted under
all four noise models. Each outcome is kept, so the same command carries on after a stop.
"""

import argparse
import collections
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import kzs_jax as kzs
from kzs_models._cases.discharge_noise import discharge_noise

DAYS, GAPS = 365, 15
PRIOR = {"runoff": kzs.Uniform(0.1, 1), "quick": kzs.LogUniform(1, 8), "slow": kzs.LogUniform(15, 200)}
# The ranges of the true settings. They reach to where a model is nearly the Gaussian one, which should be a tie.
_STORES = {"runoff": (0.3, 0.8), "quick": (1.5, 5), "slow": (25, 80)}
_GROWING = {"a": (0.01, 0.05), "b": (0.05, 0.15)}
TRUTHS = {
    "gaussian": _GROWING,
    "ar1": _GROWING | {"phi": (0.1, 0.9)},
    "student": _GROWING | {"df": (2.5, 10)},
    "box-cox": {"sd": (0.1, 0.3), "power": (0, 0.5)},
}
PICKED, TIED, UNDECIDED, WRONG = OUTCOMES = ("picked", "tied", "no decision", "ruled out")
_LEAST_SHARE = 0.9


class Stores(eqx.Module):
    """Half of the runoff goes through a quick store, and half through a slow one that starts at its mean."""

    rain: Float[Array, " days"]

    def __call__(self, p: dict[str, Array]) -> Float[Array, " days"]:
        kept = jnp.exp(-1 / jnp.stack([p["quick"], p["slow"]]))

        def day(flows: Array, rain: Array) -> tuple[Array, Array]:
            flows = kept * flows + (1 - kept) * rain
            return flows, flows.mean()

        return p["runoff"] * jax.lax.scan(day, jnp.full(2, self.rain.mean()), self.rain)[1]


def problems_of(seed: int) -> tuple[str, dict[str, kzs.Problem]]:
    rng, truth = np.random.default_rng(seed), list(TRUTHS)[seed % len(TRUTHS)]
    model = Stores(jnp.asarray(rng.exponential(12, DAYS) * (rng.uniform(size=DAYS) < 0.25)))
    values = {name: jnp.asarray(rng.uniform(*ends)) for name, ends in (_STORES | TRUTHS[truth]).items()}
    noises = {name: discharge_noise(name, mean_discharge=1.5) for name in TRUTHS}
    data = np.array(noises[truth].noise.simulate(jax.random.key(seed), values, model(values)))
    # A gauge records no flow below zero.
    data[(data <= 0) | np.isin(np.arange(DAYS), rng.choice(DAYS, GAPS, replace=False))] = np.nan
    return truth, {name: kzs.Problem(model, PRIOR | each.prior, data, each.noise) for name, each in noises.items()}


def outcome(seed: int) -> dict[str, Any]:
    truth, problems = problems_of(seed)
    with warnings.catch_warnings(action="ignore"):
        models = {name: (problem, kzs.infer(problem, key=seed, progress=False)) for name, problem in problems.items()}
        found = kzs.compare(models, key=seed)
    is_trusted = all(row.trusted for row in found.table.values())
    status = WRONG if truth not in found.contenders else PICKED if found.best else TIED if is_trusted else UNDECIDED
    return {"truth": truth, "status": status, "leads": found.contenders[0] == truth, "summary": found.summary()}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.which_noise", description=__doc__)
    parser.add_argument("--count", type=int, default=40, help="how many cases")
    parser.add_argument("--out", type=Path, default=Path("bench/out/which_noise"))
    arguments, counts = parser.parse_args(), collections.defaultdict(collections.Counter)
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for seed in range(arguments.count):
        if not (path := arguments.out / f"{seed}.json").exists():
            path.with_suffix(".partial").write_text(json.dumps(outcome(seed)), encoding="utf-8")
            path.with_suffix(".partial").replace(path)
        found = json.loads(path.read_text(encoding="utf-8"))
        print(f"{seed}, {found['truth']}: {found['summary'].splitlines()[0]}", file=sys.stderr, flush=True)
        for group in (found["truth"], "all"):
            counts[group].update([found["status"], *["leads"] * found["leads"]])
    rows = [("Data made under", *map(str.capitalize, OUTCOMES), "Has the most evidence"), ("---", *["--:"] * 5)]
    rows += [(group, *(str(counts[group][x]) for x in (*OUTCOMES, "leads"))) for group in (*TRUTHS, "all")]
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return counts["all"][PICKED] + counts["all"][TIED] < _LEAST_SHARE * arguments.count


if __name__ == "__main__":
    sys.exit(main())
