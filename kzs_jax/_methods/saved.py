"""Methods in a saved run: their settings as JSON, and their states as named arrays. No code is saved or run."""

import dataclasses
import json
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.trees import named_leaves, rebuilt
from .protocol import CLASSES, Kernel, Method


class MethodState(NamedTuple):
    version: Any
    kernel: Kernel | None
    carried: Any = None


@dataclasses.dataclass(frozen=True)
class Outside:
    """In place of a user's method, in a run that was read from a file."""

    encoded: str
    name: str
    move_names: tuple[str, ...]
    exact: bool


def encoded(value: Any) -> Any:
    if isinstance(value, Outside):
        return json.loads(value.encoded)
    if isinstance(value, tuple):
        return [encoded(entry) for entry in value]
    if not dataclasses.is_dataclass(value):
        if not isinstance(value := value.item() if np.ndim(value) == 0 and hasattr(value, "item") else value, _PLAIN):
            raise TypeError(f"A method's settings must be numbers, text or tuples of them, not {value!r:.60}.")
        return value
    fields = {field.name: encoded(getattr(value, field.name)) for field in dataclasses.fields(value)}
    found: dict[str, Any] = {"class": type(value).__name__, "fields": fields}
    if isinstance(value, Method) and not type(value).__module__.startswith("kzs_jax."):
        if CLASSES[type(value).__name__].__module__.startswith("kzs_jax."):
            raise TypeError(f"kzs_jax has a class of its own called {type(value).__name__}. Give yours another name.")
        found["outside"] = [value.name, value.move_names, value.exact]
    return found


_PLAIN = int | float | str | None


def decoded(value: Any, classes: dict[str, type], with_outside: bool = False) -> Any:
    """`classes` are the settings that are not methods."""
    if not isinstance(value, dict):
        return tuple(decoded(entry, classes, with_outside) for entry in value) if isinstance(value, list) else value
    if "outside" in value and not with_outside:
        name, moves, exact = value["outside"]
        return Outside(json.dumps(value), name, tuple(moves), exact)
    kind = classes.get(value["class"]) or CLASSES.get(value["class"])
    if kind is None or ("outside" in value) == kind.__module__.startswith("kzs_jax."):
        raise ValueError(f"This run used the method {value['class']}. Import or define that class first.")
    return kind(**{name: decoded(field, classes, with_outside) for name, field in value["fields"].items()})


def state_of(method: Method, leaves: dict[str, Any], prefix: str = "") -> MethodState:
    """From the leaves whose names begin so."""
    own = {name.removeprefix(prefix): leaf for name, leaf in leaves.items() if name.startswith(prefix)}
    if not isinstance(version := own.get("version", method.version), jax.core.Tracer) and np.any(
        version != method.version
    ):
        own = method.migrated(int(version), {name: own[name] for name in own if name.startswith(("kernel", "carried"))})
    kernel = rebuilt(Kernel, own, "kernel", learned=method.learned_type, tuning=method.tuning_type)
    return MethodState(np.int32(method.version), kernel, rebuilt(method.carried_type, own, "carried"))


def require_savable(method: Method, state: MethodState) -> None:
    """At the first fit, and not when a long run is resumed."""
    if len({jax.tree.structure(tree) for tree in (state, state_of(method, named_leaves(state)))}) > 1:
        raise TypeError(
            f"The state of {method.name} would not come back from a file as it is. Keep its arrays in dicts, or in "
            "named tuples that the class gives as learned_type, tuning_type and carried_type."
        )
