"""The labels of pandas and xarray objects, and putting one array in the order of another's."""

import itertools
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .caution import caution


class Axis(NamedTuple):
    size: int
    labels: tuple[Hashable, ...] | None = None
    name: Hashable = None
    """An xarray dimension. A pandas axis has none, since pandas does not align by its name."""

    @property
    def is_labelled(self) -> bool:
        """0, 1, 2, ... is what pandas gives an axis that nobody labelled."""
        return self.labels is not None and self.labels != tuple(range(self.size))

    def __str__(self) -> str:
        shown = [str(label) for label in (self.labels or ())[:4]] + ["..."] * (self.size > 4)
        text = f"[{', '.join(shown)}]" if self.labels else f"{self.size} unlabelled entries"
        return text if self.name is None else f"{self.name}: {text}"


Axes = tuple[Axis, ...]
"""One for each axis of a labelled array, and none for a plain array."""

# How strongly two axes are known to be the same one.
_NO_EVIDENCE, _BOTH_NUMBERED, _SAME_LABELS, _SAME_NAME = 0, 1, 10, 100
_REMEDY = "Give both the same labels, or pass .to_numpy() to match them by position."


def has_labels(value: Any) -> bool:
    return hasattr(type(value), "iloc") or (hasattr(type(value), "coords") and hasattr(type(value), "shape"))


def axes_of(value: Any) -> Axes:
    if not has_labels(value):
        return ()
    if hasattr(type(value), "iloc"):
        return tuple(Axis(len(index), _listed(index)) for index in value.axes)
    return tuple(
        # xarray calls a dimension that nobody named dim_0, dim_1 and so on.
        Axis(size, _listed(value.indexes.get(name)), None if re.fullmatch(r"dim_\d+", str(name)) else name)
        for name, size in zip(value.dims, value.shape, strict=True)
    )


def _listed(index: Any) -> tuple[Hashable, ...] | None:
    if index is None:
        return None
    return tuple((index.to_timestamp() if hasattr(index, "to_timestamp") else index).tolist())


def padded(axes: Axes, shape: tuple[int, ...]) -> Axes:
    """The axes of a labelled array once it is broadcast to `shape`."""
    if not axes:
        return ()
    given = (Axis(1),) * (len(shape) - len(axes)) + axes
    return tuple(axis if axis.size == size else Axis(size) for axis, size in zip(given, shape, strict=True))


def flattened(axes: Axes) -> Axis:
    """The one axis of the ravelled array, labelled with tuples as by `DataFrame.stack`."""
    long = [axis for axis in axes if axis.size > 1]
    if len(long) == 1:
        return long[0]._replace(name=None)
    size = int(np.prod([axis.size for axis in axes]))
    if not any(axis.is_labelled for axis in axes):
        return Axis(size)
    return Axis(size, tuple(itertools.product(*(axis.labels or range(axis.size) for axis in axes))))


def _order(axis: Axis, target: Axis) -> list[int] | None:
    """Where each of the target's labels is on `axis`, if the two have the same labels."""
    if axis.labels is None or target.labels is None or axis.size != target.size:
        return None
    if axis.labels == target.labels or _differ_by_rounding(axis.labels, target.labels):
        return list(range(axis.size))
    position = {label: index for index, label in enumerate(axis.labels)}
    if len(position) < axis.size or position.keys() != set(target.labels):
        return None
    return [position[label] for label in target.labels]


def _differ_by_rounding(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    """As the same coordinates do when one file stores them in float32."""
    if not all(isinstance(label, float) for label in first + second):
        return False
    rounded = np.array([first, second], np.float32)
    return np.array_equal(rounded[0], rounded[1], equal_nan=True) and len(np.unique(rounded[0])) == len(first)


def _evidence(axis: Axis, target: Axis) -> int | None:
    """How well two axes match, or None if they cannot be the same axis."""
    same_name = _SAME_NAME if axis.name is not None and axis.name == target.name else 0
    if _order(axis, target) is not None:
        return same_name + (_SAME_LABELS if axis.is_labelled or target.is_labelled else _BOTH_NUMBERED)
    if axis.size == 1:
        return same_name
    other_name = not same_name and axis.name is not None and target.name is not None
    if other_name or axis.size != target.size or (axis.is_labelled and target.is_labelled):
        return None
    return same_name


def same_labels(axes: Axes, target: Axes) -> bool:
    """Whether the two have the same shape, and no axis has labels or a name at odds with the target's."""
    pairs = zip(axes, target, strict=False)
    return len(axes) == len(target) and all(a.size == b.size and _evidence(a, b) is not None for a, b in pairs)


def _contradict(axis: Axis, target: Axis) -> bool:
    """Whether a name is in two places. A date or a number may be, as when an sd comes from the day before."""
    first, second = axis.labels or (), target.labels or ()
    shared = {label for label in first if isinstance(label, str)}.intersection(second)
    return any(one != other and (one in shared or other in shared) for one, other in zip(first, second, strict=False))


def _fall_back_on_position(pairs: list[tuple[Axis, Axis]], described: str) -> None:
    """Labels that differ may be two names for the same things, so they are refused only where position is wrong too."""
    long = [(axis, target) for axis, target in pairs if axis.size > 1 and target.size > 1]
    if any(axis.size != target.size or _contradict(axis, target) for axis, target in long):
        raise ValueError(f"The labels do not match one to one: {described}. {_REMEDY}")
    caution(f"The labels do not match one to one, so they are ignored: {described}. {_REMEDY}")


def _places(axes: Axes, target: Axes, name: str, target_name: str) -> tuple[int, ...] | None:
    """The target's axis for each of `axes`, or None where the labels say nothing against NumPy's rule."""
    evidence = [[_evidence(axis, other) for other in target] for axis in axes]
    scores = {}
    for places in itertools.permutations(range(len(target)), len(axes)):
        each = [row[place] for row, place in zip(evidence, places, strict=True)]
        if None not in each:
            scores[places] = sum(filter(None, each))
    trailing, best = tuple(range(len(target) - len(axes), len(target))), max(scores.values(), default=_NO_EVIDENCE)
    if trailing in scores and best < _SAME_LABELS:
        return None
    described = f"{name} has axes ({'; '.join(map(str, axes))}), and {target_name} ({'; '.join(map(str, target))})"
    if best == _NO_EVIDENCE:
        _fall_back_on_position(list(zip(reversed(axes), reversed(target), strict=False)), described)
        return None
    winners = [places for places, score in scores.items() if score == best]
    if len(axes) == len(target) and trailing in winners:
        return trailing
    if len(winners) > 1:
        doubt, remedy = (
            f"The labels fit more than one axis: {described}.",
            f"Give {name} all the axes of {target_name}.",
        )
        if trailing not in winners:
            raise ValueError(f"{doubt} {remedy}")
        caution(f"{doubt} The last is taken. {remedy}")
        return trailing
    return winners[0]


def _doubt_numbering(axis: Axis, target: Axis, name: str, target_name: str) -> None:
    """A fresh Series beside a sorted table is numbered 0, 1, 2, ... whether or not the table's rows are meant."""
    order = _order(axis, target)
    if order is not None and order != sorted(order) and axis.is_labelled != target.is_labelled:
        caution(
            f"{name} is numbered {axis}, and {target_name} {target}, so it is reordered to match. "
            "If it is in the right order already, pass .to_numpy()."
        )


def _along(array: Any, index: int, axis: Axis, target: Axis) -> Any:
    order = _order(axis, target)
    return array if order is None else array.take(np.array(order, int), axis=index)


def aligned(array: Any, axes: Axes, target: Axes, name: str, target_name: str) -> Any:
    """`array` in the order of the target's axes and labels, ready to broadcast. Without labels, it is unchanged."""
    if not axes or not target or len(axes) > len(target):
        return array
    places = _places(axes, target, name, target_name)
    if places is None:
        return array
    for index, (axis, place) in enumerate(zip(axes, places, strict=True)):
        _doubt_numbering(axis, target[place], name, target_name)
        array = _along(array, index, axis, target[place])
    sizes = dict(zip(places, array.shape, strict=True))
    return array.transpose(np.argsort(places).tolist()).reshape([sizes.get(place, 1) for place in range(len(target))])


def aligned_square(matrix: Any, axes: Axes, target: Axis, name: str, target_name: str) -> Any:
    """A covariance matrix with both its rows and its columns in the order of the target's labels."""
    if matrix.shape != (target.size, target.size):
        return matrix
    # An unlabelled side of the matrix runs in the same order as the labelled one.
    ordered, labelled = matrix, [axis for axis in axes if axis.is_labelled]
    for index, axis in enumerate(axes):
        if labelled and not axis.is_labelled and _order(axis, labelled[0]) is None:
            axis = labelled[0]
        if _evidence(axis._replace(name=None), target) is None:
            _fall_back_on_position([(axis, target)], f"{name} has {axis}, and {target_name} {target}")
            return matrix
        ordered = _along(ordered, index, axis, target)
    return ordered


def leading_axis(candidates: Axes, shape: tuple[int, ...]) -> Axes:
    """The first candidate that can order a square matrix of this shape, if any: labelled, or numbered like them."""
    fitting = [axis for axis in candidates if (axis.size, axis.size) == shape]
    labelled = [axis for axis in fitting if axis.is_labelled]
    if labelled and _order(fitting[0], labelled[0]) is None:
        return (labelled[0],)
    return tuple(fitting[:1])
