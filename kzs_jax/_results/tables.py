"""The draws as a table: for pandas, and as a CSV file for a spreadsheet."""

import csv
import io
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from .._base.extras import optional
from .._base.files import atomically
from .._base.trees import scalar_labels
from .approximate import answer
from .record import Record

# A spreadsheet's rows, and about 100 MB.
_MOST_ROWS, _MOST_VALUES = 2**20 - 1, 5_000_000
_ROWS_AT_ONCE = 1000
_MONTH = (
    "jan|ene|gen|feb|f[eé]v|mar|mär|mrz|mrt|apr|avr|abr|ma[yig]|mei|ju[nil]|giu|lug|aug|ago|ao[uû]|se[pt]|o[ckut]t"
    "|nov|d[eéi][cz]"
)
# What begins with a letter and is still not kept as text: MARCH1, Sept-2, the price R 5, TRUE.
_CONVERTED = re.compile(
    rf"({_MONTH})[^\W\d_]*[-./,\s]*\d[-./,:\s\d]*([ap]m)?|(r|rs|kr|fr|chf|eur|usd)[.\s]+[\d.,]+"
    r"|(true|false|wahr|falsch|vrai|faux|verdadero|falso|vero|waar|onwaar|nan|inf|infinity)\s*",
    re.IGNORECASE,
)
# Where the list separator is not a comma, a cell can begin here, quoted or not.
_INNER_FORMULA = re.compile(r"(?<=[;\t\r\n])(?=[\s\"]*[=+\-@])")


def _columns(record: Record, step: int = 1) -> tuple[list[str], list[Shaped[np.ndarray, "rows columns"]], Any]:
    """The names, a block of columns in its own type for each parameter, and each row's chain and draw."""
    leaves = record.named(record.draws)
    names = [label for name, leaf in leaves.items() for label in scalar_labels(name, leaf.shape[2:])]
    index = np.indices(next(iter(leaves.values())).shape[:2])[..., ::step].reshape(2, -1)
    return (
        names,
        [x[:, ::step].reshape(index.shape[1], np.prod(x.shape[2:], dtype=int)) for x in leaves.values()],
        index,
    )


def to_dataframe(record: Record) -> Any:
    pandas = optional("pandas", "pandas")
    names, blocks, index = _columns(record)
    frame = pandas.concat([pandas.DataFrame(block, copy=True) for block in blocks], axis=1)
    frame.columns, frame.index = names, pandas.MultiIndex.from_arrays(list(index), names=["chain", "draw"])
    frame.attrs["answer"] = answer(record)
    return frame


def as_spreadsheet_text(name: str) -> str:
    """With an apostrophe before it, if a spreadsheet could take it for a formula, a number or a date."""
    is_plain = re.match(r"[^\W\d]", name) and not _CONVERTED.fullmatch(name)
    return "'" * (not is_plain) + _INNER_FORMULA.sub("'", name)


def _as_text(block: Shaped[np.ndarray, "rows columns"]) -> list[str]:
    """Python writes a float64 as NumPy does, and sooner. It would give a float32 digits that mean nothing."""
    return [",".join(map(str, row.tolist() if block.dtype == np.float64 else row.astype(str))) for row in block]


def write_draws(path: Path, record: Record) -> int:
    """Gives the step between the draws that are written, which is 1 unless the file would be huge."""
    size = sum(leaf.size for leaf in record.named(record.draws).values())
    step = max(1, -(-size // _MOST_VALUES), -(-record.kept_draws // max(_MOST_ROWS // record.plan.chains, 1)))
    names, blocks, index = _columns(record, step)
    blocks = [np.hstack(list(alike)) for _, alike in itertools.groupby(blocks, lambda block: block.dtype)]
    own = [
        next(name + "_" * n for n in range(len(names) + 1) if name + "_" * n not in names)
        for name in ("chain", "draw", "answer")
    ]
    # A file travels without its summary. The mark goes last, so that the other columns keep their places.
    mark, ending = (own[2:], ",approximate\n") if record.is_ensemble else ([], "\n")
    header = io.StringIO()
    csv.writer(header, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(
        map(as_spreadsheet_text, own[:2] + names + mark)
    )
    with atomically(path) as file:
        # Excel reads a file as UTF-8 only if it is marked.
        file.write(header.getvalue().encode("utf-8" if header.getvalue().isascii() else "utf-8-sig"))
        for start in range(0, index.shape[1], _ROWS_AT_ONCE):
            parts = [_as_text(block[start : start + _ROWS_AT_ONCE]) for block in (index.T, *blocks) if block.size]
            file.write("".join(",".join(row) + ending for row in zip(*parts, strict=True)).encode())
    return step


def in_words(parts: list[str]) -> str:
    """As "a, b and c"."""
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last
