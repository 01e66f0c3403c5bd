"""Writing the model's input files, and judging whether their fields are wide enough."""

import decimal
import math
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .parameters import Parameters
from .sections import Sections
from .templates import Template, all_written, written
from .text import listed, located

# In prior sds. A posterior may be a hundred times narrower, and should still span many steps.
_COARSE_STEP = 1e-3
# Fills every digit of a round number.
_NUDGE = 1 + math.pi * 1e-9


class Inputs:
    """`files` pairs each template with the name of the file that it makes."""

    def __init__(self, files: list[tuple[Template, str]], parameters: Parameters, sections: Sections):
        self._files, self._parameters = files, parameters
        self._decimal_only, self._zeros = sections.is_on("tpl_force_decimal"), sections.is_on("fill_tpl_zeros")
        # As in PEST, a parameter's narrowest field sets its digits everywhere, so the model sees one value.
        self._widths: dict[str, int] = {}
        for template, _ in files:
            for name, width in template.fields:
                if name not in parameters.every:
                    raise ValueError(
                        f"{template.path.name} has a field for {name!r}, which {sections.path.name} lacks."
                    )
                self._widths[name] = min(width, self._widths.get(name, width))
        used = {parameters.every[name].parent or name for name in self._widths}
        unused = [each.name for each in parameters.adjustable if each.name not in used]
        if unused and sections.is_on("check_tplins", default=True):
            raise ValueError(f"No template has a field for {listed(unused)}. Add one, or make the parameter fixed.")
        self._arrange(parameters)
        for bound in np.array([(each.low, each.high) for each in parameters.adjustable]).T:
            self._numbers(bound, check_only=True)

    def _arrange(self, parameters: Parameters) -> None:
        """As arrays, so that a run's work in Python does not grow with the number of parameters."""
        every, used = ({name: row for row, name in enumerate(names)} for names in (parameters.every, self._widths))
        own = [parameters.every[name] for name in used]
        self._names, self._rows = list(used), np.array([every[name] for name in used], int)
        self._scales, self._offsets = np.array([each.scale for each in own]), np.array([each.offset for each in own])
        self._narrowest = np.array(list(self._widths.values()), int)
        self._fixed = [row for row, each in enumerate(own) if each.transform == "fixed"]
        self._fields = [[used[name] for name, _ in template.fields] for template, _ in self._files]
        # A fixed 0.1 is written so, and not as 0.10000000000000001.
        values = [
            (own[row].initial * own[row].scale + own[row].offset, self._widths[own[row].name]) for row in self._fixed
        ]
        self._fixed_texts = [(written(*pair, self._decimal_only) or "").encode() for pair in values]

    def _numbers(self, adjustable: Float[np.ndarray, " k"], check_only: bool = False) -> list[bytes]:
        values = self._parameters.completed(adjustable)[self._rows] * self._scales + self._offsets
        texts = all_written(values, self._narrowest, self._decimal_only)
        for row, text in zip(self._fixed, self._fixed_texts, strict=True):
            texts[row] = text
        for row in [] if all(texts) else [row for row, text in enumerate(texts) if not text]:
            # A range that spans zero passes through values that no field can hold, and that matter no more than 0.
            if check_only or not abs(values[row]) < 1:
                raise ValueError(
                    f"{self._names[row]} can be {values[row]:g}, which does not fit {self._narrowest[row]} "
                    "characters. Widen its field."
                )
            texts[row] = b"0."
        return texts

    def write(self, folder: Path, adjustable: Float[np.ndarray, " k"]) -> None:
        numbers = self._numbers(adjustable)
        for (template, name), rows in zip(self._files, self._fields, strict=True):
            path = located(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(template.filled(list(map(numbers.__getitem__, rows)), self._zeros))

    def coarse(self, prior_sds: Float[np.ndarray, " k"]) -> list[str]:
        """The parameters that their fields round noticeably, near the middle of their priors."""
        names = []
        for each, sd in zip(self._parameters.adjustable, prior_sds.tolist(), strict=True):
            if each.name in self._widths:
                spread = abs(each.scale) * sd * (each.centre * math.log(10) if each.transform == "log" else 1)
                typical = (abs(each.centre * each.scale + each.offset) or spread) * _NUDGE
                text = written(typical, self._widths[each.name], self._decimal_only)
                if text is None or 10.0 ** int(decimal.Decimal(text).as_tuple().exponent) > _COARSE_STEP * spread:
                    names.append(each.name)
        return names
