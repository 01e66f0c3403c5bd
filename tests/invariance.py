"""A check that moves leave the posterior as it is: start many chains from exact draws, step, and compare."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from posteriors import features


def without_slope(value, where):
    """The same value, with NaN for its derivatives `where`, as a root of something clipped at zero has."""
    return value + 0 * jnp.sqrt(jnp.where(where, 0, 1) * (1 + value**2))


def by_rejection(likelihood, k, count):
    """Exact draws under a standard normal prior. `likelihood` is at most 1, and NaN where the model fails."""
    random = np.random.default_rng(0)
    u = random.normal(size=(50 * count, k))
    kept = u[random.uniform(size=len(u)) < likelihood(u)]
    assert len(kept) >= count
    return kept[:count]


def drift(change):
    """The largest mean of (chains, features), in standard errors. The chains are independent, so those are exact."""
    change = change[:, change.any(axis=0)]
    return np.abs(change.mean(axis=0) / change.std(axis=0)).max() * len(change) ** 0.5


def moments(u, region):
    """With the share of a region, whose weight a move could change and hardly shift a moment."""
    return np.concatenate([features(u), region(u)[..., None]], axis=-1)


def changed(owner, name, change):
    """A fault: a function's output goes through `change(output, *arguments)`."""

    def install(patch, is_on):
        sound = getattr(owner, name)

        def faulty(*given, **named):
            output = sound(*given, **named)
            return jax.tree.map(lambda wrong, right: jnp.where(is_on, wrong, right), change(output, *given), output)

        patch.setattr(owner, name, faulty)

    return install


def zeroed(owner, name):
    return changed(owner, name, lambda output, *_: jnp.zeros_like(output))


def uncorrected(owner, name):
    return changed(owner, name, lambda output, *_: output._replace(log_correction=0.0))


def stepped(sampler, target, key, kernel, walkers, generations, faults):
    """The last walkers and the moves that were made: by the sound sampler, and then with each of `faults`.

    One program holds them all behind a switch, since compiling takes longer than the moves do.
    """

    @jax.jit
    def advance(number, target, kernel, walkers):
        def step(walkers, generation):
            walkers, made = sampler.step(target, kernel, walkers, key, generation)
            return walkers, made.move

        with pytest.MonkeyPatch.context() as patch:
            for index, install in enumerate(faults, 1):
                install(patch, number == index)
            return jax.lax.scan(step, walkers, jnp.arange(generations, dtype=jnp.int32))

    return [jax.tree.map(np.asarray, advance(number, target, kernel, walkers)) for number in range(1 + len(faults))]
