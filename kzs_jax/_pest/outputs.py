"""Reading the model's output files into the order of the observations."""

import collections
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .instructions import Instructions
from .observations import Observation
from .sections import Sections
from .text import as_number, listed, located


class Outputs:
    """`files` pairs each instruction file with the name of the file that it reads."""

    def __init__(self, files: list[tuple[Instructions, str]], observations: list[Observation], sections: Sections):
        self._files, self._observations = files, {each.name: each for each in observations}
        counts = collections.Counter(name for instructions, _ in files for name in instructions.names)
        if twice := [name for name, count in counts.items() if count > 1]:
            raise ValueError(f"The instruction files read {listed(twice)} more than once. Use !dum! to skip a number.")
        if unread := [name for name in self._observations if name not in counts]:
            raise ValueError(f"No instruction file reads {listed(unread)}. Add instructions, or drop the observation.")
        for instructions, _ in files if sections.is_on("check_tplins", default=True) else []:
            if unknown := [name for name in instructions.names if name not in self._observations]:
                raise ValueError(f"{instructions.path.name} reads {listed(unknown)}, which {sections.path.name} lacks.")

    def delete(self, folder: Path) -> None:
        """Or a run that wrote nothing would pass for the one before it."""
        for _, name in self._files:
            # A stale file whose name differs only in case would be found in place of a missing one.
            while (path := located(folder, name)).exists():
                path.unlink()
            path.parent.mkdir(parents=True, exist_ok=True)

    def read(self, folder: Path) -> Float[np.ndarray, " observations"]:
        values = {}
        for instructions, file in self._files:
            if not (path := located(folder, file)).is_file():
                raise ValueError(f"The model wrote no {file}.")
            for name, text in instructions.read(path).items():
                value = values[name] = as_number(text)
                # A forecast that cannot be read must not cost the run, or it would shape the posterior.
                if value is None and name in self._observations and self._observations[name].is_fitted:
                    raise ValueError(f"{instructions.path.name} finds {text!r} for {name} in {file}, not a number.")
        return np.array([values[name] for name in self._observations], float)
