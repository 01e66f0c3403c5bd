"""Finding the problem that a command names: an installed case, `file.py:name`, or a PEST control file."""

import argparse
import contextlib
import importlib.util
import inspect
import os
import re
import sys
import typing
from collections.abc import Iterator
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from .._engine.start import NoSoundStart
from .._problem.case import Case
from .._problem.problem import Problem
from .pest import IF_NO_RUN_WORKS, ControlFile

_GROUP = "kzs_jax.cases"


def installed_cases() -> list[str]:
    return sorted(entry_points(group=_GROUP).names)


def split_file(source: str) -> tuple[Path, str] | None:
    path, _, name = source.rpartition(":")
    if source.endswith(".py"):
        path, name = source, "problem"
    return (Path(path).resolve(), name) if path.endswith(".py") else None


def is_control_file(source: str) -> bool:
    return source.lower().endswith(".pst")


def named(source: str) -> tuple[str, str]:
    """The source as it can be found from any folder, and a name for its run."""
    if is_control_file(source):
        return os.path.abspath(source), Path(source).stem
    file = split_file(source)
    return (source, source) if file is None else (f"{file[0]}:{file[1]}", file[0].stem)


def find(source: str) -> Any:
    """A problem, a case, a function that makes one, or a control file."""
    if is_control_file(source):
        return ControlFile(Path(source))
    if (parts := split_file(source)) is None:
        if source not in installed_cases():
            raise ValueError(
                f"There is no case {source!r}. Choose from {', '.join(installed_cases())}, or give file.py:name "
                "or a PEST control file, case.pst."
            )
        return entry_points(group=_GROUP)[source].load()
    path, name = parts
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    # As for a script, the file may import its neighbours; so may the workers of a process pool.
    sys.path.insert(0, str(path.parent))
    taken = path.stem in sys.modules and getattr(sys.modules[path.stem], "__file__", None) != str(path)
    spec = importlib.util.spec_from_file_location(f"kzs_user_{path.stem}" if taken else path.stem, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not hasattr(module, name):
        found = [key for key, value in vars(module).items() if isinstance(value, Problem | Case)]
        raise ValueError(f"{path} defines no {name!r}. Its problems are: {', '.join(found) or 'none'}.")
    return getattr(module, name)


def build(found: Any, options: dict[str, Any]) -> Case:
    if isinstance(found, ControlFile):
        return found.case(**options)
    made = found(**options) if callable(found) else found
    if not isinstance(made, Problem | Case):
        raise TypeError(
            f"Expected a kzs.Problem, a kzs.Case or a function that returns one, not {type(made).__name__}."
        )
    return Case(made) if isinstance(made, Problem) else made


@contextlib.contextmanager
def advising_on(source: str) -> Iterator[None]:
    """The command cannot be given a starting point, so where no run works it points to what its user can change."""
    try:
        yield
    except NoSoundStart as error:
        if is_control_file(source):
            advice = IF_NO_RUN_WORKS
        elif file := split_file(source):
            advice = f"Correct the model in {file[0].name}, or narrow the prior there to where the model works."
        else:
            advice = f"Check the case's data and options, which are listed by: kzs run {source} --help"
        raise NoSoundStart(error.finding, advice, error.first_failure) from None


def _absolute(path: str) -> str:
    """So that a run can be resumed from another folder."""
    return str(Path(path).resolve())


def arguments_of(found: Any) -> list[str]:
    return list(inspect.signature(found).parameters) if callable(found) else []


def _descriptions(function: Any) -> dict[str, str]:
    """Of its arguments, from the `Args:` section of its docstring."""
    section = (inspect.getdoc(function) or "").partition("Args:\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^    (\w+): (.*(?:\n     .*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()).replace("`", "").replace("%", "%%") for name, text in entries}


def add_options(parser: argparse.ArgumentParser, found: Any) -> list[str]:
    """A flag for each plain argument of a function that makes a case. Gives the arguments' names."""
    if not callable(found):
        return []
    group, names = parser.add_argument_group("options of this case"), []
    descriptions = _descriptions(found)
    for name, parameter in inspect.signature(found, eval_str=True).parameters.items():
        kinds = typing.get_args(parameter.annotation) or (parameter.annotation, type(parameter.default))
        required = parameter.default is parameter.empty
        options: dict[str, Any]
        if name == "data" or any(kind is Path or typing.get_origin(kind) is os.PathLike for kind in kinds):
            options = {"type": _absolute, "metavar": "FILE"}
        elif bool in kinds:
            options = {"action": argparse.BooleanOptionalAction}
        elif plain := [kind for kind in kinds if kind in (int, float, str)]:
            options = {"type": plain[0], "metavar": plain[0].__name__.upper()}
        else:
            continue
        if name != "seed":
            options["help"] = descriptions.get(name)
            group.add_argument("--" + name.replace("_", "-"), dest=f"case_{name}", required=required, **options)
        names.append(name)
    return names
