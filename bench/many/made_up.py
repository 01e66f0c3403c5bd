"""Data sets whose posteriors are known: ones with two modes each, and the random problems."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

import kzs_jax as kzs
from kzs_jax._base.arrays import stacked

from ..random_problems.families import RandomProblem, random_problem
from ..random_problems.judging import RIGHT, judged

_SD = 0.05


def two_modes(count: int) -> dict[str, np.ndarray]:
    """The first parameter is seen through a fold, whose steep side makes a narrow mode and whose other a wide one."""
    random = np.random.default_rng(0)
    data = np.column_stack([random.uniform(1, 2, count), random.normal(size=count)])
    return {"data": data, "steepness": random.uniform(1, 6, count), "centre": random.uniform(-0.5, 1, count)}


def folded(row: dict[str, Any]) -> kzs.Problem:
    def forward(p: dict[str, Any]) -> Any:
        return jnp.stack([jnp.where(p["x"] > 0, p["x"], -row["steepness"] * p["x"]), p["y"]])

    prior = {"x": kzs.Normal(row["centre"], 1), "y": kzs.Normal(0, 1)}
    return kzs.Problem(forward, prior, row["data"], kzs.GaussianNoise(_SD))


def positive_weights(inputs: dict[str, np.ndarray]) -> Float[np.ndarray, " sets"]:
    """Each side is a linear problem, whose evidence is a normal density."""
    slopes = np.stack([np.ones(len(inputs["data"])), -inputs["steepness"]])
    variances = slopes**2 + _SD**2
    log_evidence = -((inputs["data"][:, 0] - slopes * inputs["centre"]) ** 2) / variances / 2 - np.log(variances) / 2
    return special.expit(log_evidence[0] - log_evidence[1])


def random_problems(spare: Sequence[int], count: int) -> None:
    by_shape: dict[tuple[Any, ...], list[RandomProblem]] = collections.defaultdict(list)
    for case in map(random_problem, range(count)):
        if case.spare in spare:
            by_shape[case.spare, case.observed, case.size, case.is_uniform].append(case)
    counts: collections.Counter[str] = collections.Counter()
    for _, cases in sorted(by_shape.items()):
        rows = stacked([{name: getattr(x, name) for name in ("curve", "data", "sd", "rotation")} for x in cases])
        results = kzs.infer_many(
            lambda row, first=cases[0]: dataclasses.replace(first, **row).problem,
            rows,
            max_evaluations=200_000,
            progress=False,
        )
        for case, result in zip(cases, results, strict=True):
            counts[(found := judged(case, result)).status] += 1
            counts["went on alone"] += result.warmup > 0
            if found.status != RIGHT:
                print(f"Seed {case.seed} ({case}): {found.status}, off {found.errors:.2f}. {found.note}", flush=True)
        print(f"{counts.total() - counts['went on alone']} problems: {dict(counts)}", flush=True)
