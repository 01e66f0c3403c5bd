"""The parts of a model that workers import by name, and so may hold in another state than this process does."""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

# A digest for each module's name and name within it.
Fingerprints = dict[tuple[str, str], str]

_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), "site-packages", "dist-packages")
# A container may hold itself.
_DEEPEST = 6


def fingerprints(pickled: Iterable[Any]) -> Fingerprints:
    """Of the code and plain data in the user's own modules that these functions, classes and modules lead to."""
    found: Fingerprints = {}
    waiting, seen = list(pickled), set()
    modules = [item for item in waiting if isinstance(item, ModuleType)]

    def note(module: Any, name: str) -> None:
        if _is_imported_by_name(module) and (module.__name__, name) not in seen and name in vars(module):
            seen.add((module.__name__, name))
            waiting.append(value := vars(module)[name])
            if (digest := _digest(value)) is not None:
                found[module.__name__, name] = digest

    while waiting:
        item = waiting.pop()
        if not isinstance(item, FunctionType | type):
            continue
        home = sys.modules.get(item.__module__)
        is_by_name = getattr(home, "__dict__", {}).get(item.__name__) is item and _is_imported_by_name(home)
        if is_by_name:
            note(home, item.__name__)
        for function in _functions_of(item):
            names = {name for code in _codes_in(function.__code__) for name in code.co_names}
            used = [value for name in names if isinstance(value := function.__globals__.get(name), ModuleType)]
            for module in filter(_is_imported_by_name, [home, *used] if is_by_name else modules):
                for name in names:
                    note(module, name)
    return found


def differing(expected: Fingerprints) -> list[str]:
    """The names whose values in this process are not the expected ones."""
    return sorted(
        f"{module}.{name}"
        for (module, name), digest in expected.items()
        if module in sys.modules and _digest(vars(sys.modules[module]).get(name)) != digest
    )


def _is_imported_by_name(module: Any) -> bool:
    """Installed libraries are taken to be the same everywhere."""
    path = getattr(module, "__dict__", {}).get("__file__")
    if not path or module.__name__ == "__main__" or any(folder in path for folder in _LIBRARY_FOLDERS):
        return False
    by_value = cloudpickle.list_registry_pickle_by_value()
    return not any(f"{module.__name__}.".startswith(f"{package}.") for package in by_value)


def _functions_of(item: FunctionType | type) -> list[FunctionType]:
    members = vars(item).values() if isinstance(item, type) else [item]
    return [member for member in members if inspect.isfunction(member)]


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)


def _digest(value: Any, depth: int = 0) -> str | None:
    """None for what cannot be compared, and for an empty value, which a worker is meant to fill for itself."""
    if depth > _DEEPEST:
        return None
    if isinstance(value, FunctionType | type):
        parts = [
            (code.co_code, code.co_names, code.co_consts, function.__defaults__, function.__kwdefaults__)
            for function in _functions_of(value)
            for code in _codes_in(function.__code__)
        ]
        text = "".join(_digest(part, depth + 1) or "" for part in parts)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        text = f"{value.shape}{value.dtype}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, int | float | complex | str | bytes | np.number):
        text = repr(value)
    elif isinstance(value, tuple | list | dict) and value:
        items = value.items() if isinstance(value, dict) else value
        text = ",".join(_digest(item, depth + 1) or "" for item in items)
    else:
        return None
    return hashlib.sha256(text.encode()).hexdigest()
