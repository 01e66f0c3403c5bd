"""Write docs/api.md from the docstrings: `python docs/make_api.py`."""

import dataclasses
import functools
import importlib
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

MODULES = (
    "kzs_jax",
    "kzs_jax.plots",
    "kzs_jax.diagnostics",
    "kzs_jax.methods",
    "kzs_jax.moves",
    "kzs_models",
    "kzs_models.cases",
)
PAGE = Path(__file__).with_name("api.md")
NO_DOCSTRING = "*No docstring.*"
OPENING = """# API reference

These names are the public interface, and later releases keep them working. `python docs/make_api.py` writes this page
from their docstrings. The examples take these imports:

```python
import jax
import jax.numpy as jnp
import numpy as np

import kzs_jax as kzs
import kzs_models
```"""


def exports(module: str) -> dict[str, Any]:
    """By the name that a user writes, such as `Problem` or `plots.field`."""
    found, prefix = importlib.import_module(module), "".join(f"{part}." for part in module.split(".")[1:])
    values = {prefix + name: getattr(found, name) for name in sorted(found.__all__, key=str.lower)}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}


def is_exported(cls: type) -> bool:
    return any(value is cls for module in MODULES for value in exports(module).values())


def lineage(value: Any) -> list[type]:
    """A class and its bases in this project, the most basic first."""
    classes = reversed(value.__mro__) if inspect.isclass(value) else ()
    return [cls for cls in classes if cls.__module__.partition(".")[0] in MODULES]


def groups(module: str) -> dict[str | type, dict[str, Any]]:
    """A module's names by the base class that they share, or else by kind."""
    values = exports(module)
    roots = {name: lineage(value)[0] for name, value in values.items() if lineage(value)}
    found: dict[str | type, dict[str, Any]] = {"Functions": {}, "Classes": {}}
    other: dict[str, Any] = {}
    for name, value in values.items():
        if name in roots and not issubclass(value, Exception):
            is_shared = list(roots.values()).count(roots[name]) > 1
            found.setdefault(roots[name] if is_shared else "Classes", {})[name] = value
        else:
            (found["Functions"] if callable(value) and not inspect.isclass(value) else other)[name] = value
    return {group: names for group, names in (found | {"Other": other}).items() if names}


def members(cls: type, shared: type | None) -> dict[str, Any]:
    """Public methods and properties, less those that are listed under an exported base or the `shared` one."""
    root, *_ = classes = lineage(cls)
    listed = [base for base in classes if base is not cls and (base is shared or is_exported(base))]
    # An abstract base that is not exported is the library's own protocol, but for what its docstring names.
    is_protocol = inspect.isabstract(root) and not is_exported(root)
    found = {}
    for name in dict.fromkeys(name for base in classes for name in vars(base)):
        member: Any = getattr(cls, name, None)
        is_public = not name.startswith("_") or (name == "__call__" and member.__doc__)
        if not is_public or any(name in dir(base) for base in listed):
            continue
        if is_protocol and f"`{name}`" not in (root.__doc__ or ""):
            continue
        if isinstance(member, property | functools.cached_property) or inspect.isroutine(inspect.unwrap(member)):
            found[name] = member
    return found


def signature(value: Any) -> str:
    """Without annotations. It is empty for a property, and for a class that users do not build."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return ""
    shown = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.name.startswith("_"):
            return ""
        if repr(parameter.default) == "<factory>":
            field: Any = next(field for field in dataclasses.fields(value) if field.name == parameter.name)
            parameter = parameter.replace(default=field.default_factory())
        if parameter.name != "self":
            shown.append(parameter.replace(annotation=parameter.empty))
    return re.sub(r"<function (\S+) at \w+>", r"\1", " ".join(str(inspect.Signature(shown)).split()))


def section(match: re.Match[str]) -> str:
    title, body = match[1], textwrap.dedent(match[2]).strip()
    if title in ("Args", "Attributes", "Raises"):
        entries = (" ".join(entry.split()).partition(": ") for entry in re.split(r"\n(?=\S)", body))
        body = "\n".join(f"- `{names.replace(', ', '`, `')}`: {text}" for names, _, text in entries)
    return f"{'Arguments' if title == 'Args' else title}:\n\n{body}\n\n"


def markdown(value: Any) -> str:
    """A Google-style docstring as Markdown. The one that Python makes up for a record does not count."""
    text = inspect.cleandoc(value.__doc__ or "")
    if not text or (inspect.isclass(value) and text.startswith(f"{value.__name__}(")):
        return NO_DOCSTRING
    return re.sub(r"^([A-Z]\w+):\n((?:\n* {4}.*\n)+)\n*", section, text + "\n", flags=re.MULTILINE).strip()


def description(value: Any, shared: type | None) -> list[str]:
    parts = [markdown(value)]
    for name, member in (members(value, shared) if lineage(value) else {}).items():
        first, *rest = markdown(member).split("\n\n", 1)
        parts += [f"**`{value.__name__}.{name}{signature(member)}`**: {first}", *rest]
    return parts


def anchor(heading: str, earlier: list[str]) -> str:
    """As GitHub makes it, which numbers those that repeat."""
    earlier.append(plain := heading.lower().replace(".", ""))
    return f"{plain}-{earlier.count(plain) - 1}".removesuffix("-0")


def page() -> str:
    anchors: list[str] = []
    index, parts = ["| Module | Group | Names |", "|---|---|---|"], []
    for module in MODULES:
        parts += [f"## `{module}`", markdown(importlib.import_module(module))]
        for group, values in groups(module).items():
            shared = None if isinstance(group, str) else group
            title = group if isinstance(group, str) else {"Noise": "Noise models"}.get(n := group.__name__, f"{n}s")
            links = ", ".join(f"[`{name}`](#{anchor(name, anchors)})" for name in values)
            index.append(f"| `{module}` | {title} | {links} |")
            parts.append(f"### {title}")
            if shared and shared.__doc__ and not is_exported(shared):
                parts += description(shared, shared)
            for name, value in values.items():
                call = [f"`{name}{signature(value)}`"] if signature(value) else []
                parts += [f"#### `{name}`", *call, *description(value, shared)]
    return "\n\n".join([OPENING, "\n".join(index), *parts]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
