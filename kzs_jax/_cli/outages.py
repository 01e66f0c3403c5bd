"""A cluster that goes away in the middle of a run, told in one line and not as JAX's traceback."""

import contextlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path

# An error that has crossed compiled code is left only as text.
_OUTAGE = re.compile(r"The Dask (?:scheduler cannot be reached|cluster has had no workers for \d+ seconds)")


@contextlib.contextmanager
def told_plainly(run: Path) -> Iterator[None]:
    def is_other(entry: logging.LogRecord) -> bool:
        return not (entry.exc_info and _OUTAGE.search(str(entry.exc_info[1])))

    logger = logging.getLogger("jax._src.callback")
    logger.addFilter(is_other)
    try:
        yield
    except Exception as error:
        if not (found := _OUTAGE.search(str(error))):
            raise
        raise ConnectionError(
            f"{found[0]}. The runs so far are kept. Carry on with: kzs resume {run} --scheduler ADDRESS, or --workers N"
        ) from None
    finally:
        logger.removeFilter(is_other)
