"""A worker process's side: it keeps the models that it is sent, and runs them."""

import threading
import traceback
from typing import Any, NamedTuple

from .child import Child
from .deadlines import can_alarm, run_with_alarm
from .gpu import leave_gpu_unreserved
from .outcomes import Failure, Outcome, Simulator, outcome_of
from .parcel import Parcel, unpack
from .turns import Turns

_KEPT_MODELS = 8
_parcels: dict[str, Parcel] = {}
_models: dict[str, tuple[str, Turns, list[str]]] = {}
_installing = threading.Lock()
_this_thread = threading.local()


class Reply(NamedTuple):
    """`stale` names what the model imports here with another value than in the sampling process."""

    outcome: Outcome
    stale: list[str]
    takes_turns: bool = False


def run_kept(
    name: str, token: str, content: bytes | None, parameters: Any, timeout: float | None, _nonce: str
) -> Reply | None:
    """Run version `token` of the model `name`; None if this process lacks it, and `content` does not bring it.

    The nonce stops Dask from answering with the remembered result of an equal call.
    """
    leave_gpu_unreserved()
    if timeout is not None and not can_alarm():
        return _run_in_child(name, token, content, parameters, timeout)
    with _installing:
        if not _holds(name, token):
            if content is None:
                return None
            if failure := _install(name, Parcel(token, content)):
                return Reply(failure, [])
        _, turns, stale = _models[name]

    def attempt(function: Simulator) -> Outcome:
        return outcome_of(function, parameters) if timeout is None else run_with_alarm(function, parameters, timeout)

    return Reply(turns.run(attempt), stale, turns.has_held_up)


def _run_in_child(name: str, token: str, content: bytes | None, parameters: Any, timeout: float) -> Reply | None:
    with _installing:
        if name not in _parcels or _parcels[name].token != token:
            if content is None:
                return None
            _keep(_parcels, name, Parcel(token, content))
        parcel = _parcels[name]
    if not (hasattr(_this_thread, "child") and _this_thread.child.is_alive):
        _this_thread.child = Child()
    child = _this_thread.child
    # Starting the child and unpacking the model are no part of the run's time.
    reply = child.ask(_holds, name, token) or child.ask(_install, name, parcel)
    if not isinstance(reply, Failure):
        reply = child.ask(run_kept, name, token, None, parameters, None, "", timeout=timeout)
    return Reply(reply, []) if isinstance(reply, Failure) else reply


def _holds(name: str, token: str) -> bool:
    return name in _models and _models[name][0] == token


def _install(name: str, parcel: Parcel) -> Failure | None:
    try:
        function, stale = unpack(parcel.content)
    except Exception:
        report = "A worker could not unpack the model. Install what it imports there.\n" + traceback.format_exc()
        return Failure(report, is_of_set_up=True)
    _keep(_models, name, (parcel.token, Turns(function), stale))
    return None


def _keep(store: dict[str, Any], name: str, value: Any) -> None:
    """Only a model's latest version is kept, because unpacking one redefines the classes of the others."""
    if name not in store and len(store) >= _KEPT_MODELS:
        del store[next(iter(store))]
    store[name] = value
