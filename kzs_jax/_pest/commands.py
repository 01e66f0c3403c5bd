"""Running a control file's commands in a copy of its folder."""

import os
import re
import shlex
import subprocess
import time
from pathlib import Path
from typing import IO

from .._external.outcomes import NO_SUCH_PROGRAM
from .._external.programs import kill_tree
from .text import decoded, is_inside, located, words

_SHOWN_BYTES, _SHOWN_LINES = 4000, 15
_SHELL_WORD = re.compile(r"""(?<=")[^"]+(?=")|[^\s"'<>|;&=]+""")


class CannotStart(ValueError):
    """A program is missing, or is not one for this system."""


def for_a_copy(command: str, folder: Path) -> str:
    """The command as this system must be given it, to run in a copy of `folder` and not in the folder itself."""
    if len(parts := words(command)) == 1 and " " in parts[0] and not os.path.isfile(located(folder, parts[0])):
        # PEST wants quotes round a command with arguments, and a shell would take it all for a name.
        command = parts[0]
    command = re.sub(rf"""(?<![^\s"'=<>]){re.escape(str(folder))}(?![^\s"'/\\;&|])""", ".", command)

    def repaired(match: re.Match[str]) -> str:
        word, is_program = match[0], not command[: match.start()].strip("\"' ")
        path = located(folder, word)
        if is_program and word.startswith("..") and not is_inside(word) and path.is_file():
            is_bare = not match.start() and os.name != "nt"
            return shlex.quote(str(path.resolve())) if is_bare else str(path.resolve())
        if os.name == "nt" or not is_inside(word):
            return word
        is_windows_path = "\\" in word.strip("\\") and os.path.isdir(path.parent)
        is_miscased_program = is_program and os.path.isfile(path) and not (folder / word).exists()
        if is_windows_path or is_miscased_program:
            return f"./{path.relative_to(folder)}"
        return word

    return _SHELL_WORD.sub(repaired, command)


def run_commands(commands: list[str], folder: Path, log: IO[bytes], timeout: float | None) -> None:
    """One after another, within `timeout` seconds in all. What they print goes to `log`."""
    began = time.monotonic()
    # PEST finds a program in the model's folder by its bare name, as Windows does.
    environment = os.environ | {"PATH": os.pathsep.join([str(folder), os.environ.get("PATH", os.defpath)])}
    for command in commands:
        with subprocess.Popen(
            command, shell=True, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        ) as program:
            try:
                program.wait(None if timeout is None else began + timeout - time.monotonic())
            except subprocess.TimeoutExpired:
                raise TimeoutError(f"The command {command!r} was ended at the time-out of {timeout:g} s.") from None
            finally:
                if program.returncode is None:
                    kill_tree(program.pid)
        if program.returncode in NO_SUCH_PROGRAM:
            raise CannotStart(
                f"The command {command!r} ended with exit code {program.returncode}: a program could not be started. "
                "It must be in the control file's folder or on the PATH, executable, and built for this system."
            )
        if program.returncode:
            raise ValueError(f"The command {command!r} ended with exit code {program.returncode}.")


def last_output(log: IO[bytes]) -> str:
    log.seek(max(log.seek(0, os.SEEK_END) - _SHOWN_BYTES, 0))
    lines = decoded(log.read()).strip().splitlines()[-_SHOWN_LINES:]
    return "\n    ".join(["Its last output was:", *lines]) if lines else "It printed nothing."
