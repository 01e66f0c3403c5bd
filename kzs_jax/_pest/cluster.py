"""Running a control file's model on the workers of a Dask cluster. Importing this needs the `dask` extra."""

import contextlib
import dataclasses
import shutil
import tempfile
import uuid
import weakref
import zlib
from pathlib import Path
from typing import Any

import distributed
import numpy as np
import psutil
from jaxtyping import Float

from .._base.caution import caution
from .._external.dispatch import Dispatcher
from .._external.outcomes import Failure
from .._external.programs import kill_tree
from .folders import PREFIX, Folders, contents
from .simulation import Simulation

_SECONDS_TO_CONNECT, _SECONDS_TO_LEAVE = 10, 5
_SAME_INSTALLATION = "The scheduler and every worker need the same versions of kzs-jax, Dask and Python as this one."


class _Project(distributed.WorkerPlugin):
    """The scheduler keeps it, and sends it once to each worker, also to those that join later."""

    def __init__(self, simulation: Simulation):
        self.simulation, source = simulation, simulation.folders.source
        # A folder has None for its content.
        self.files = [(path.relative_to(source).parts, path.stat().st_mode, _packed(path)) for path in contents(source)]

    def setup(self, worker: distributed.Worker) -> None:
        # Dask clears this folder even after a worker that was killed.
        self.root = Path(tempfile.mkdtemp(prefix=PREFIX, dir=worker.local_directory)).resolve()
        (source := self.root / "model").mkdir()
        for parts, mode, packed in self.files:
            if packed is None:
                source.joinpath(*parts).mkdir()
            else:
                source.joinpath(*parts).write_bytes(zlib.decompress(packed))
                source.joinpath(*parts).chmod(mode)
        self.files = []
        self.simulation = dataclasses.replace(self.simulation, folders=Folders(source, self.root))

    def teardown(self, worker: distributed.Worker) -> None:
        """A run that nobody waits for any longer would keep a thread of the cluster."""
        for child in psutil.Process().children():
            with contextlib.suppress(psutil.Error):
                if Path(child.cwd()).is_relative_to(self.root):
                    kill_tree(child.pid)
        shutil.rmtree(self.root, ignore_errors=True)


def _packed(path: Path) -> bytes | None:
    return None if path.is_dir() else zlib.compress(path.read_bytes(), 1)


@dataclasses.dataclass(frozen=True)
class OnWorker:
    """A run of the project of this name. It is all that a task carries, beside the parameters."""

    name: str

    def __call__(self, adjustable: Float[np.ndarray, " k"]) -> tuple[float, ...] | Failure:
        project: Any = distributed.get_worker().plugins.get(self.name)
        if project is None:
            return Failure(f"A worker could not take the model's folder: see its log. {_SAME_INSTALLATION}", True)
        outcome = project.simulation.outcome(adjustable)
        # An array could be one that runs share, and a worker would hold it until another of its runs had ended.
        return outcome if isinstance(outcome, Failure) else tuple(outcome.tolist())


class _Cluster(Dispatcher):
    def __init__(self, client: distributed.Client):
        super().__init__(client)
        self.project_name = f"{PREFIX}{uuid.uuid4().hex}"

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown()
        client = self._client
        # The scheduler may be gone, or a worker frozen.
        with contextlib.suppress(Exception):
            remove = client.scheduler.unregister_worker_plugin
            client.sync(remove, name=self.project_name, callback_timeout=_SECONDS_TO_LEAVE)
        with contextlib.suppress(Exception):
            client.close(timeout=_SECONDS_TO_LEAVE)


def connect(address: str, simulation: Simulation) -> tuple[OnWorker, Dispatcher]:
    """The cluster is left as it was found, once the function is no longer used or Python ends."""
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that 'dask scheduler' prints."
        ) from error
    dispatcher = _Cluster(client)
    function = OnWorker(dispatcher.project_name)
    leave = weakref.finalize(function, dispatcher.shutdown)
    if not client.nthreads():
        caution(f"The Dask cluster has no workers yet, so this waits. Start some with: dask worker {address}")
        client.wait_for_workers(1)
    project = _Project(simulation)
    try:
        client.register_plugin(project, name=function.name)
    except Exception as error:
        leave()
        raise ValueError(f"The workers could not take the model's folder ({error}). {_SAME_INSTALLATION}") from error
    return function, dispatcher
