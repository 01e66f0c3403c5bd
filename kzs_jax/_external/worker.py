"""A worker process's side: it keeps the models that it is sent, and runs them."""

import threading
import traceback
from typing import Any, NamedTuple

from .child import Child
from .deadlines import can_alarm, run_with_alarm
from .gpu import leave_gpu_unreserved
from .outcomes import Failure, Outcome, Simulator, outcome_of
from .payload import Payload, unpack
from .shared_output import SharedOutputGuard

_CACHED_MODELS = 8
_payloads: dict[str, Payload] = {}
_models: dict[str, tuple[str, SharedOutputGuard, list[str]]] = {}
_installing = threading.Lock()
_this_thread = threading.local()


class Reply(NamedTuple):
    """`stale` names what the model imports here with another value than in the sampling process."""

    outcome: Outcome
    stale: list[str]
    shares_output: bool = False


def run_cached(
    name: str, digest: str, content: bytes | None, parameters: Any, timeout: float | None, _nonce: str
) -> Reply | None:
    """Run version `digest` of the model `name`; None if this process lacks it, and `content` does not bring it.

    The nonce stops Dask from answering with the remembered result of an equal call.
    """
    leave_gpu_unreserved()
    if timeout is not None and not can_alarm():
        return _run_in_child(name, digest, content, parameters, timeout)
    with _installing:
        if not _is_cached(name, digest):
            if content is None:
                return None
            if failure := _install(name, Payload(digest, content)):
                return Reply(failure, [])
        _, guard, stale = _models[name]

    def attempt(function: Simulator) -> Outcome:
        return outcome_of(function, parameters) if timeout is None else run_with_alarm(function, parameters, timeout)

    return Reply(guard.run(attempt), stale, guard.has_delayed_runs)


def _run_in_child(name: str, digest: str, content: bytes | None, parameters: Any, timeout: float) -> Reply | None:
    with _installing:
        if name not in _payloads or _payloads[name].digest != digest:
            if content is None:
                return None
            _cache(_payloads, name, Payload(digest, content))
        payload = _payloads[name]
    if not (hasattr(_this_thread, "child") and _this_thread.child.is_alive):
        _this_thread.child = Child()
    child = _this_thread.child
    # Starting the child and unpacking the model are no part of the run's time.
    reply = child.ask(_is_cached, name, digest) or child.ask(_install, name, payload)
    if not isinstance(reply, Failure):
        reply = child.ask(run_cached, name, digest, None, parameters, None, "", timeout=timeout)
    return Reply(reply, []) if isinstance(reply, Failure) else reply


def _is_cached(name: str, digest: str) -> bool:
    return name in _models and _models[name][0] == digest


def _install(name: str, payload: Payload) -> Failure | None:
    try:
        function, stale = unpack(payload.content)
    except Exception:
        report = "A worker could not unpack the model. Install what it imports there.\n" + traceback.format_exc()
        return Failure(report, is_of_set_up=True)
    _cache(_models, name, (payload.digest, SharedOutputGuard(function), stale))
    return None


def _cache(store: dict[str, Any], name: str, value: Any) -> None:
    """Only a model's latest version is kept, because unpacking one redefines the classes of the others."""
    if name not in store and len(store) >= _CACHED_MODELS:
        del store[next(iter(store))]
    store[name] = value
