"""Runs that are kept on disk, so that a stopped reproduction carries on where it was."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import kzs_jax as kzs


class Runs:
    """`scale` shortens every run, for a quick look. `plume_zs` is the model runs that DREAM(ZS) gets on the plume."""

    def __init__(self, folder: Path, scale: float = 1.0, seeds: int = 5, plume_zs: int = 1_000_000):
        self.folder, self.scale, self.seeds, self.plume_zs = folder, scale, seeds, plume_zs
        folder.mkdir(parents=True, exist_ok=True)

    def get(
        self,
        name: str,
        problem: kzs.Problem,
        sampler: Any,
        key: int,
        chains: int,
        generations: int,
        warmup_share: float = 0.3,
        **options: Any,
    ) -> kzs.Result:
        """By default the first 30% of the generations are warm-up, as in the paper."""
        path = self.folder / f"{name}-{key}.npz"
        if path.exists():
            result = kzs.load(path)
            if not result.finished:
                result = kzs.resume(problem, result, checkpoint=path)
        else:
            generations = max(round(generations * self.scale), 60)
            warmup = round(warmup_share * generations)
            options["thin"] = max(1, round(options.get("thin", 1) * self.scale))
            lengths = {"chains": chains, "warmup": warmup, "draws": generations - warmup}
            result = kzs.sample(problem, key, sampler, keep_warmup=True, checkpoint=path, **lengths, **options)
        if not result.finished:
            raise SystemExit("Stopped. Run the same command again to carry on.")
        return result

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=80)
