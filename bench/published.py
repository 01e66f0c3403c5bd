"""Where the benchmarks and tests find the files that others own, which are not distributed with the project."""

import os
from pathlib import Path

_BESIDE_THE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared" / "published"

# Absolute, because tests and benchmark workers change their working folder.
PUBLISHED = Path(os.environ.get("KZS_PUBLISHED") or _BESIDE_THE_CHECKOUT).expanduser().resolve()
