"""PEST's text files as any system or editor saves them: their lines, words, numbers and paths."""

import codecs
import os
import re
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = b"\x1a"
# Fortran writes D for a double's exponent, and drops the letter to make room for a third digit.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.IGNORECASE | re.ASCII)
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(\S+)""")
_UP_TO_COMMENT = re.compile(r"""(?:\s*(?:"[^"]*"|'[^']*'|[^\s#]\S*))*""")
_MOST_LISTED = 5


def byte_lines(path: Path) -> list[bytes]:
    """Without their ends. They stay bytes because a model counts its columns in bytes, whatever the encoding."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _WIDE_ENCODINGS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2] and b"\0" in raw[2:4]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding is not None:
        raw = raw.decode(encoding, errors="replace").encode()
    return re.split(rb"\r*\n|\r", raw.removeprefix(codecs.BOM_UTF8).rstrip(_DOS_END_OF_FILE))


def decoded(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # A wrong code page can garble a name, but alike in every file, and no value.
        return raw.decode("cp1252", errors="replace")


def text_lines(path: Path) -> list[tuple[str, str]]:
    """Each line that is not blank, after its place for messages."""
    numbered = enumerate((decoded(line).strip() for line in byte_lines(path)), 1)
    return [(f"{path.name}, line {count}", line) for count, line in numbered if line]


def without_comment(line: str) -> str:
    """A `#` starts a comment only at the start of a word."""
    match = _UP_TO_COMMENT.match(line)
    return match[0] if match else line


def words(line: str) -> list[str]:
    return ["".join(groups) for groups in _WORD.findall(line)]


def names_in(path: Path) -> list[str]:
    """Of a file that lists them, in lower case."""
    lines = (re.sub("[,;]", " ", without_comment(line)) for _, line in text_lines(path))
    return [name.lower() for line in lines for name in words(line)]


def as_number(word: str) -> float | None:
    match = _NUMBER.fullmatch(word)
    return None if match is None else float(f"{match[1]}e{match[2] or match[3] or 0}")


def number(word: str, what: str, place: str) -> float:
    value = as_number(word)
    if value is None or abs(value) == float("inf"):
        raise ValueError(f"{place}: {what} is {word!r}. Give a finite number, such as 1.5 or 1.5e-3.")
    return value


def listed(names: Iterable[str]) -> str:
    every = list(names)
    more = len(every) - _MOST_LISTED
    return ", ".join(every[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def located(folder: Path, name: str) -> Path:
    """Where Windows would find it: either slash divides, and case counts only if it tells two files apart."""
    path = Path(name.replace("\\", "/"))
    if os.path.exists(folder / path):
        return folder / path
    for part in path.parts:
        alike = (
            [entry for entry in os.listdir(folder) if entry.lower() == part.lower()] if os.path.isdir(folder) else []
        )
        folder /= alike[0] if len(alike) == 1 else part
    return folder


def existing(folder: Path, name: str, place: str) -> Path:
    if not (path := located(folder, name)).is_file():
        raise FileNotFoundError(f"{place}: there is no file {name} in {folder}. Paths start at the control file.")
    return path


def is_inside(name: str) -> bool:
    """Whether a path stays within the folder that it starts from."""
    path, depth = PureWindowsPath(name), 0
    for part in path.parts:
        depth += -1 if part == ".." else 1
        if depth < 0:
            return False
    return not path.anchor
