"""The output folder: one file per row, so that a run can be resumed."""

import json
from pathlib import Path
from typing import Any

from .catalogue import PROBLEMS, SAMPLERS, Row


class Folder:
    def __init__(self, path: Path):
        self.path = path.resolve()
        for part in ("rows", "logs"):
            (self.path / part).mkdir(parents=True, exist_ok=True)

    def write_json(self, name: str, content: Any) -> None:
        partial = self.path / f"{name}.partial"
        partial.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")
        partial.replace(self.path / name)

    def write(self, row: Row) -> None:
        self.write_json(_row_name(row["problem"], row["sampler"], row["seed"]), row)

    def read(self, problem: str, sampler: str, seed: int) -> Row | None:
        path = self.path / _row_name(problem, sampler, seed)
        return json.loads(path.read_text(encoding="utf-8")) if path.exists() else None

    def has(self, problem: str, sampler: str, seed: int) -> bool:
        """Whether the row is done. One that failed is worth another try."""
        row = self.read(problem, sampler, seed)
        return row is not None and row["status"] != "failed"

    def rows(self) -> list[Row]:
        rows = [json.loads(path.read_text(encoding="utf-8")) for path in (self.path / "rows").glob("*.json")]
        return sorted(rows, key=lambda r: (PROBLEMS.index(r["problem"]), list(SAMPLERS).index(r["sampler"]), r["seed"]))


def _row_name(problem: str, sampler: str, seed: int) -> str:
    return f"rows/{problem}.{sampler}.{seed}.json"
