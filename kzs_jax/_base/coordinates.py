"""An axis's labels as a plain array, which can be saved, drawn and given to ArviZ."""

import datetime
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from .labels import has_labels
from .reading import read_axes


class Coordinate(NamedTuple):
    name: str | None = None
    values: Shaped[np.ndarray, " size"] | None = None
    """Dates, durations, numbers or text."""


def coordinates_of(value: Any) -> tuple[Coordinate, ...]:
    """One for each axis of a labelled array, and none for a plain one."""
    axes = read_axes(value)
    is_pandas = has_labels(value) and hasattr(type(value), "iloc")
    names = [index.name for index in value.axes] if is_pandas else [axis.name for axis in axes]
    return tuple(
        Coordinate(None if name is None else str(name), _as_array(axis.labels or ()) if axis.is_labelled else None)
        for name, axis in zip(names, axes, strict=True)
    )


def _as_array(labels: tuple[Hashable, ...]) -> Shaped[np.ndarray, " size"]:
    if all(isinstance(label, datetime.date) for label in labels):
        local, universal = (
            np.array([_without_zone(label, zone) for label in labels], "datetime64[us]")
            for zone in (None, datetime.UTC)
        )
        # NumPy has no time zones, and local times repeat when the clocks go back.
        return local if len(np.unique(local)) == len(np.unique(universal)) else universal
    if all(isinstance(label, datetime.timedelta) for label in labels):
        return np.array(labels, "timedelta64[us]")
    if all(isinstance(label, numbers.Real) for label in labels) and np.array(labels).dtype != object:
        return np.array(labels)
    return np.array([", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels])


def _without_zone(moment: Any, zone: datetime.tzinfo | None) -> Any:
    if moment != moment:
        return None
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return (moment if zone is None else moment.astimezone(zone)).replace(tzinfo=None)
