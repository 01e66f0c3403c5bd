"""A model, packed for workers."""

import hashlib
import io
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from .imported import differing, fingerprints
from .outcomes import Simulator


class Parcel(NamedTuple):
    """The token is a digest, so a worker that holds an unchanged model need not be sent it again."""

    token: str
    content: bytes


class _NotingPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.code_met: list[Any] = []

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, FunctionType | type | ModuleType):
            self.code_met.append(item)
        return super().reducer_override(item)


def pack(function: Simulator, set_up: Callable[[], Any] | None) -> Parcel:
    """`set_up` is called wherever the parcel is unpacked."""
    file = io.BytesIO()
    pickler = _NotingPickler(file)
    try:
        pickler.dump((function, set_up))
    except Exception as error:
        raise TypeError(
            f"The model cannot be sent to the executor's workers ({error}). Open files and connections "
            "inside the function, or use a ThreadPoolExecutor."
        ) from error
    cloudpickle.dump(sorted(fingerprints(pickler.code_met).items()), file)
    content = file.getvalue()
    return Parcel(hashlib.sha256(content).hexdigest(), content)


def unpack(content: bytes) -> tuple[Simulator, list[str]]:
    """The model, and the names that it imports here with other values than they have where it was packed."""
    # The content is the user's own function, straight from the sampling process; never a file.
    stream = io.BytesIO(content)
    function, set_up = cloudpickle.load(stream)
    if set_up is not None:
        set_up()
    return function, differing(dict(cloudpickle.load(stream)))
