"""A surveyed model as a joint prior, whose draws also hold the predictions and the rest of the density."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpyro import handlers

from .._problem.noise.settings import Data
from .._problem.priors.discrete import Discrete
from .._problem.priors.joint import ByName, Draw, Joint
from .handler import is_latent, run
from .maps import SiteMap
from .outputs import prediction_of, settings_of
from .sites import Message, Shape, Site, unmasked


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Joint):
    """Attributes:
    function: The user's model, with its arguments.
    names: Of the latent and deterministic sites.
    normal_shapes: Of each latent site's coordinates.
    flat: The latent sites whose masked entries have no prior. Those of any other keep theirs, as nothing reads them.
    corrected: The latent sites whose maps do not give their densities.
    observed: The sites that hold data.
    likelihood: Those of them that make the problem's likelihood.
    factors: All sites that are neither latent nor in the likelihood.
    """

    function: Callable[[], Any]
    names: tuple[str, ...]
    normal_shapes: dict[str, Shape]
    flat: frozenset[str] = frozenset()
    corrected: tuple[str, ...] = ()
    observed: tuple[str, ...] = ()
    likelihood: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    has_slight_factor: bool = False
    unnormalised: str = ""

    def __repr__(self) -> str:
        return "<NumPyro model>"

    @property
    def has_factor(self) -> bool:
        return bool(self.corrected or self.factors)

    def from_normal(self, u: ByName) -> "Run":
        inputs = {name: u[name].reshape(shape) for name, shape in self.normal_shapes.items()}
        return Run(self, run(self.function, _from_normal, inputs, self.flat))

    def at(self, values: ByName) -> "Run":
        if isinstance(values, Run):
            return values
        inputs = {name: jnp.asarray(values[name], float) for name in self.normal_shapes}
        return Run(self, run(self.function, _at_value, inputs, self.flat))

    def to_normal(self, values: ByName, shares: ByName | None) -> ByName:
        inputs = {
            name: (values[name], jnp.full(shape, 0.5) if shares is None else shares[name].reshape(shape))
            for name, shape in self.normal_shapes.items()
        }
        sites = run(self.function, _to_normal, inputs, self.flat)
        return {name: sites[name]["intermediates"].ravel() if name in inputs else jnp.zeros(0) for name in self.names}

    def simulate(self, key: PRNGKeyArray) -> "Run":
        with handlers.trace() as trace, handlers.seed(rng_seed=key), handlers.substitute(substitute_fn=_proper):
            self.function()
        return self.at({name: trace[name]["value"] for name in self.normal_shapes})

    def predictions(self, parameters: ByName) -> dict[str, Data]:
        draw = self.at(parameters)
        return {name: prediction_of(draw.site(name)) for name in self.likelihood}

    def setting(self, name: str, key: str, parameters: ByName, prediction: Data) -> Array:
        return settings_of(self.at(parameters).site(name))[key]

    def log_likelihood(self, parameters: ByName) -> Float[Array, ""]:
        return _total(map(self.at(parameters).log_densities, self.likelihood))


class Run(Draw):
    def __init__(self, model: Model, messages: dict[str, Message]):
        super().__init__({name: _recorded(messages[name]["value"]) for name in model.names})
        self._model, self._messages = model, messages

    def site(self, name: str) -> Site:
        return Site.of(self._messages[name])

    def log_densities(self, name: str) -> Float[Array, "*batch"]:
        site = self.site(name)
        return (site._replace(mask=site.present) if name in self._model.observed else site).log_densities

    @property
    def log_prior(self) -> Float[Array, ""]:
        return _total(self._messages[name]["intermediates"] for name in self._model.normal_shapes)

    @property
    def log_factor(self) -> Float[Array, ""]:
        return _total([*map(self._log_ratio, self._model.corrected), *map(self.log_densities, self._model.factors)])

    def _log_ratio(self, name: str) -> Float[Array, ""]:
        """Of a latent site's density to that of its map."""
        site = self.site(name)
        if site.mask is not None and name not in self._model.flat:
            site = site._replace(
                mask=None, weight=None if site.weight is None else jnp.where(site.mask, site.weight, 1)
            )
        return site.log_densities.sum() - self._messages[name]["intermediates"].sum()


def _recorded(value: Any) -> Array:
    """As floats or integers, which are all that a result can summarise."""
    value = jnp.asarray(value)
    return value.astype(float if jnp.issubdtype(value.dtype, jnp.floating) else int)


def _total(terms: Iterable[Array]) -> Float[Array, ""]:
    return sum((term.sum() for term in terms), jnp.zeros(()))


def _from_normal(name: str, found: SiteMap, u: Array) -> tuple[Array, PyTree]:
    return found.from_normal(u.reshape(found.base.normal_shape))


def _at_value(name: str, found: SiteMap, value: Array) -> tuple[Array, PyTree]:
    return found.base.typed(value), found.to_base(value)[1]


def _to_normal(name: str, found: SiteMap, given: tuple[Array, Array]) -> tuple[Array, PyTree]:
    (value, share), base = given, found.base
    u = base._across(value, share) if isinstance(base, Discrete) else base.to_normal(found.to_base(value)[0])
    return base.typed(value), u


def _proper(message: Message) -> None:
    if is_latent(message) and isinstance(unmasked(message["fn"])[0], dist.ImproperUniform):
        raise ValueError(f"Site {message['name']!r} has an improper prior, which has no draws. Give it a proper one.")
