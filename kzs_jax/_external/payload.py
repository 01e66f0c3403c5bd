"""A model, packed for workers."""

import hashlib
import io
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from .imported import differing, fingerprints
from .outcomes import Simulator


class Payload(NamedTuple):
    """With the digest, a worker that holds an unchanged model need not be sent it again."""

    digest: str
    content: bytes


class _CodeListingPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.code: list[Any] = []

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, FunctionType | type | ModuleType):
            self.code.append(item)
        return super().reducer_override(item)


def pack(function: Simulator, initializer: Callable[[], Any] | None) -> Payload:
    """`initializer` is called wherever the payload is unpacked."""
    file = io.BytesIO()
    pickler = _CodeListingPickler(file)
    try:
        pickler.dump((function, initializer))
    except Exception as error:
        raise TypeError(
            f"The model cannot be sent to the executor's workers ({error}). Open files and connections "
            "inside the function, or use a ThreadPoolExecutor."
        ) from error
    cloudpickle.dump(sorted(fingerprints(pickler.code).items()), file)
    content = file.getvalue()
    return Payload(hashlib.sha256(content).hexdigest(), content)


def unpack(content: bytes) -> tuple[Simulator, list[str]]:
    """The model, and the names that it imports here with other values than they have where it was packed."""
    # The content is the user's own function, straight from the sampling process; never a file.
    stream = io.BytesIO(content)
    function, initializer = cloudpickle.load(stream)
    if initializer is not None:
        initializer()
    return function, differing(dict(cloudpickle.load(stream)))
