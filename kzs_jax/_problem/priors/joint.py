"""A dict of priors that one program gives together, as a NumPyro model gives those of its sites.

They cannot take turns as `Conditional` ones do, since two that share a loop depend on each other.
"""

import abc

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .base import Prior, is_prior
from .conditional import Linked

ByName = dict[str, Array]


class Draw(ByName, abc.ABC):
    """The parameters, with all else that the same run of the program found, so that no one need run it again."""

    @property
    @abc.abstractmethod
    def log_prior(self) -> Float[Array, ""]:
        """The density that the map from standard normal coordinates gives these values."""

    @property
    @abc.abstractmethod
    def log_factor(self) -> Float[Array, ""]:
        """The terms of the program's log density that are neither in `log_prior` nor in the problem's likelihood."""


class Joint(abc.ABC):
    names: tuple[str, ...]
    has_slight_factor: bool
    """Whether it has a factor that does little to shape the posterior, beside the data."""
    unnormalised: str
    """Why the prior's mass may not be 1, and what to do. Empty if it is."""

    @property
    @abc.abstractmethod
    def has_factor(self) -> bool:
        """Whether a draw's `log_factor` may be other than zero."""

    @abc.abstractmethod
    def from_normal(self, u: ByName) -> Draw:
        """From each parameter's coordinates."""

    @abc.abstractmethod
    def to_normal(self, values: ByName, shares: ByName | None) -> ByName:
        """A flat array for each parameter. `shares` says how far through its stretch a whole number is."""

    @abc.abstractmethod
    def at(self, values: ByName) -> Draw:
        """Derived values are worked out afresh."""

    @abc.abstractmethod
    def simulate(self, key: PRNGKeyArray) -> Draw:
        """A draw from the prior, which need not be the image of a normal draw if there is a factor."""


class Member(Linked):
    """One parameter of a joint prior. One that is derived from the others `gives` a `Fixed`."""

    function: Joint = eqx.field(repr=False)

    def __init__(
        self, joint: Joint, gives: type[Prior], shape: tuple[int, ...], normal_shape: tuple[int, ...], choices: int
    ):
        self.function, self.turn, self.gives, self.choices = joint, 0, gives, choices
        self.shape, self._normal_shape, self._axes = shape, normal_shape, ()


def joint_of(tree: PyTree) -> Joint | None:
    return next((node.function for node in jax.tree.leaves(tree, is_leaf=is_prior) if isinstance(node, Member)), None)


def require_whole(tree: PyTree, joint: Joint) -> None:
    is_whole = type(tree) is dict and set(tree) == set(joint.names)
    if not is_whole or any(getattr(prior, "function", None) is not joint for prior in tree.values()):
        raise ValueError("The priors of a NumPyro model cannot be split up or joined to others. Change the model.")
