"""Running a model with our own values at its latent sites, inside `scan` and `cond` too."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, PyTree
from numpyro import handlers
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.primitives import Messenger

from .maps import SiteMap, site_map
from .sites import Message, about

Rule = Callable[[str, SiteMap, PyTree], tuple[Array, PyTree]]
"""From a site's name, map and input to its value, and to any notes on it."""
_REFUSED = {
    "param": "numpyro.param has no prior. Use numpyro.sample to infer it, or pass its value to the model.",
    "mutable": "numpyro.mutable keeps state between runs. Pass its value to the model.",
}


def run(
    model: Callable[[], Any], rule: Rule, inputs: dict[str, PyTree], flat: frozenset[str] = frozenset()
) -> dict[str, Message]:
    """The sample and deterministic sites. The rule's notes are their `intermediates`, which a scan stacks.

    The inputs of a site in a scan have a first axis for its steps. `flat` is as in `site_map`.
    """
    with handlers.trace() as trace, _Latents(rule, inputs, flat):
        model()
    return {name: message for name, message in trace.items() if message["type"] in ("sample", "deterministic")}


def is_latent(message: Message) -> bool:
    return message["type"] == "sample" and not message["is_observed"]


class _Latents(Messenger):
    def __init__(self, rule: Rule, inputs: dict[str, PyTree], flat: frozenset[str]):
        super().__init__()
        self._rule, self._inputs, self._flat = rule, inputs, flat
        self._is_in_body = False

    def process_message(self, msg: Message) -> None:
        # Control flow inside a body asks for a key, though it needs none.
        if not self._is_in_body:
            _require_supported(msg)
        if msg["type"] == "control_flow":
            self._is_in_body = True
            # A body hides its sites from every handler but those on this stack.
            msg["kwargs"]["substitute_stack"].append(("substitute", self._value))
            if msg["fn"] is scan_wrapper:
                msg["args"] = self._with_inputs(*msg["args"])
        elif is_latent(msg) and not msg.get("_control_flow_done"):
            msg["value"] = self._value(msg)

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "control_flow":
            self._is_in_body = False

    def _value(self, msg: Message) -> Array | None:
        if not is_latent(msg):
            return None
        name, distribution = msg["name"], msg["fn"]
        with about(name):
            if msg["value"] is not None:
                raise ValueError("A handler sets this latent site. To hold it, use numpyro.handlers.condition.")
            found = site_map(distribution, distribution.shape(msg["kwargs"]["sample_shape"]), name in self._flat)
            value, msg["intermediates"] = self._rule(name, found, self._inputs.get(name))
        return value

    def _with_inputs(self, body: Callable, start: PyTree, xs: PyTree, length: int | None, reverse: bool) -> tuple:
        """The scan hands each step its inputs. If a step indexed them, a gradient would cost the length squared."""
        length = len(jax.tree.leaves(xs)[0]) if length is None else length
        rows = {name: x for name, x in self._inputs.items() if jax.tree.leaves(x)[0].shape[:1] == (length,)}
        return functools.partial(self._step, body), start, (xs, rows), length, reverse

    def _step(self, body: Callable, carry: PyTree, row: tuple[PyTree, dict[str, PyTree]]) -> tuple[PyTree, PyTree]:
        whole, (x, self._inputs) = self._inputs, row
        try:
            return body(carry, x)
        finally:
            self._inputs = whole


def _require_supported(msg: Message) -> None:
    kind = msg["type"]
    if kind in _REFUSED:
        raise ValueError(f"Site {msg['name']!r}: {_REFUSED[kind]}")
    if kind == "plate" and msg["args"][1] not in (None, msg["args"][0]):
        raise ValueError(f"Plate {msg['name']!r} is subsampled, which makes the density random. Drop subsample_size.")
    if kind == "prng_key":
        raise ValueError(
            "The model asks for random numbers, through numpyro.prng_key or a blocked site. Make them a latent site, "
            "or draw them once and pass them in."
        )
