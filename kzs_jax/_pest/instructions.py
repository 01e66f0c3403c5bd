"""Instruction files, and following one through a model's output."""

import re
from pathlib import Path
from typing import NamedTuple

from .text import byte_lines, decoded

_ITEM = re.compile(
    r"(?P<move>[lt])(?P<count>\d+)|(?P<blank>w)|!(?P<free>[^!]+)!"
    r"|(?:\[(?P<fixed>.+)\]|\((?P<semi>.+)\))(?P<first>\d+):(?P<last>\d+)"
)
DUMMY = "dum"


class Step(NamedTuple):
    """`kind` is l, t, w, marker, free, fixed or semi. `first` is a count of lines, or a column from 1."""

    kind: str
    name: str = ""
    marker: bytes = b""
    first: int = 0
    last: int = 0


class _Mismatch(Exception):
    """The output is not as the instructions expect."""


class Instructions:
    """`delimiters` count as blanks. A comma ends a number too, but `w` goes past it."""

    def __init__(self, path: Path, delimiters: str = ""):
        header, *lines = byte_lines(path)
        if not (match := re.fullmatch(rb"\s*[pj]if\s+([^\w\s]+)\s*", header, re.IGNORECASE)):
            raise ValueError(f"{path.name}, line 1: an instruction file starts with pif and its marker, as in: pif ~")
        self.path, self._blanks = path, b" \t" + delimiters.encode()
        self._lines: list[tuple[str, list[Step]]] = []
        for count, line in enumerate(lines, 2):
            place, goes_on = f"{path.name}, line {count}", line.split()[:1] == [b"&"] and bool(self._lines)
            steps = _steps(line.lstrip()[1:] if goes_on else line, match[1], place)
            if goes_on:
                self._lines[-1][1].extend(steps)
            elif steps and steps[0].kind not in ("l", "marker"):
                raise ValueError(f"{place} must start with a line advance such as l1, or with a marker.")
            elif steps:
                self._lines.append((place, steps))
        self.names = [step.name for _, steps in self._lines for step in steps if step.name not in ("", DUMMY)]

    def read(self, output: Path) -> dict[str, str]:
        """The text of each observation."""
        cursor = _Cursor(byte_lines(output), self._blanks)
        found: dict[str, str] = {}
        for place, steps in self._lines:
            try:
                found.update(cursor.follow(steps))
            except _Mismatch as mismatch:
                raise ValueError(f"{place} cannot be followed in {output.name}: {mismatch}") from None
        found.pop(DUMMY, None)
        return found


def _steps(line: bytes, delimiter: bytes, place: str) -> list[Step]:
    parts, steps = line.split(delimiter), []
    if len(parts) % 2 == 0 or not all(parts[1::2]):
        raise ValueError(f"{place}: a marker is empty or not closed. Put {decoded(delimiter)} on both sides of it.")
    for index, part in enumerate(parts):
        if index % 2:
            steps.append(Step("marker", marker=part))
        else:
            steps += [_step(word, place) for word in decoded(part).lower().split()]
    return steps


def _step(word: str, place: str) -> Step:
    match = _ITEM.fullmatch(word)
    if match and match["blank"]:
        return Step("w")
    if match and match["free"]:
        return Step("free", match["free"])
    if match and match["move"] and int(match["count"]):
        return Step(match["move"], first=int(match["count"]))
    if match and match["first"] and 0 < int(match["first"]) <= int(match["last"]):
        kind = "fixed" if match["fixed"] else "semi"
        return Step(kind, match[kind], first=int(match["first"]), last=int(match["last"]))
    raise ValueError(f"{place}: {word} is no instruction. Use l1, w, t9, a marker, !name!, [name]1:9 or (name)1:9.")


def _gap(blanks: bytes) -> re.Pattern[bytes]:
    """Blanks that a word follows."""
    return re.compile(b"[%s]+(?=[^%s])" % ((re.escape(blanks),) * 2))


class _Cursor:
    """`column` is the index of the first character that has not been passed."""

    def __init__(self, lines: list[bytes], blanks: bytes):
        self.lines, self.delimiters = lines[:-1] if not lines[-1] else lines, blanks + b","
        self.row, self.column, self.line = -1, 0, b""
        self.word = re.compile(b"[^%s]+" % re.escape(self.delimiters))
        self.gap, self.gap_in_csv = _gap(blanks), _gap(self.delimiters)
        self.csv_line = re.compile(rb"[ \t]*[^%s(\[]*[ \t]*" % re.escape(blanks))

    def follow(self, steps: list[Step]) -> list[tuple[str, str]]:
        leading = next((index for index, step in enumerate(steps) if step.name), len(steps))
        self._approach(steps[:leading])
        found = []
        for step, after in zip(steps[leading:], [*steps, Step("end")][leading + 1 :], strict=True):
            if step.name:
                found.append((step.name, decoded(self._observe(step, after.marker)).strip()))
            elif not self._move(step):
                raise self._mismatch(f"{decoded(step.marker)!r} is not found")
        return found

    def _mismatch(self, what: str) -> _Mismatch:
        return _Mismatch(f"{what} on its line {self.row + 1}, which is {decoded(self.line)[:200]!r}.")

    def _go_to(self, row: int) -> None:
        self.row, self.column, self.line = row, 0, self.lines[row]

    def _pass(self, marker: bytes) -> bool:
        if (start := self.line.find(marker, self.column)) >= 0:
            self.column = start + len(marker)
        return start >= 0

    def _approach(self, steps: list[Step]) -> None:
        """The steps before the first observation. Where a marker is missing, PEST++ takes them all again from there."""
        start, first = self.row + 1, steps[0]
        if first.kind == "l" and all(map(self._move, steps)):
            return
        stride = first.first or 1
        for row in range(self.row + stride, len(self.lines), stride):
            if first.marker in self.lines[row]:
                self._go_to(row)
                if self._pass(first.marker) and all(map(self._move, steps[1:])):
                    return
        wanted = " and then ".join(repr(decoded(step.marker)) for step in steps if step.marker)
        tried = f"from line {start + stride} on" + f", in steps of {stride}," * (stride > 1)
        raise _Mismatch(f"no line {tried} has {wanted}. Case and blanks count.")

    def _move(self, step: Step) -> bool:
        """False for a marker that is not on the rest of the line."""
        if step.kind == "l":
            if self.row + step.first >= len(self.lines):
                raise _Mismatch(f"it ends after {len(self.lines)} lines.")
            self._go_to(self.row + step.first)
        elif step.kind == "t":
            self.column = step.first
        elif step.kind == "w":
            self._pass_blanks()
        return step.kind != "marker" or self._pass(step.marker)

    def _pass_blanks(self) -> None:
        # PEST++'s manual has w stop at a comma, and its code does not. Where only commas part a line's words, the
        # code can read nothing, so the manual holds. A bracket may be that of an index that has run into its number.
        is_csv = self.csv_line.fullmatch(self.line)
        if (gap := (self.gap_in_csv if is_csv else self.gap).search(self.line, self.column)) is None:
            hint = " (to stop at commas, add ++additional_ins_delimiters(,))" * (b"," in self.line[self.column :])
            raise self._mismatch(f"w finds no further word{hint}")
        self.column = gap.end()

    def _observe(self, step: Step, next_marker: bytes) -> bytes:
        if step.kind == "fixed":
            self.column = step.last
            return self.line[step.first - 1 : step.last]
        word = self.word.search(self.line, max(self.column, step.first - 1))
        if word is None or (step.kind == "semi" and word.start() >= step.last):
            raise self._mismatch(f"there is nothing to read for {step.name}")
        start, end = word.span()
        if step.kind == "semi":
            while start > self.column and self.line[start - 1] not in self.delimiters:
                start -= 1
        elif next_marker and start < (cut := self.line.find(next_marker, start + 1)) < end:
            end = cut
        self.column = end
        return self.line[start:end]
