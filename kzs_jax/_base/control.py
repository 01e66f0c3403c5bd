"""Control flow that runs in Python on concrete values, and is compiled on traced ones.

A stage is written once with these. With a JAX model it is a single program, and an outside model takes the same steps.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Tree, on_host
from .checks import is_traced
from .compiling import Compiled, Effort
from .tracing import Function, models_in


def repeat(goes_on: Callable[[Tree], Any], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    if is_traced(value):
        return jax.lax.while_loop(goes_on, update, value)
    while goes_on(value):
        value = update(value)
    return value


def times(count: Any, update: Callable[[Any, Tree], Tree], value: Tree) -> Tree:
    """`update(index, value)` for each index below `count`."""
    if is_traced((count, value)):
        return jax.lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), update, value)
    for index in np.arange(int(count), dtype=np.int32):
        value = update(index, value)
    return value


def when(condition: Any, update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if the condition holds.

    As a loop of at most one pass, this updates buffers in place, and under `vmap` it is skipped when no
    member needs it. `lax.cond` does neither.
    """
    if not is_traced(condition):
        return update(value) if condition else value
    return jax.lax.while_loop(lambda c: c[0], lambda c: (jnp.zeros((), bool), update(c[1])), (condition, value))[1]


def stage(function: Function) -> Function:
    """One compiled program if its first argument holds a JAX model. For an outside model the host runs the loops.

    The host can spare such a model the rows that only fill a batch. Keyword-only arguments are static.
    """
    compiled = Compiled(function, effort=Effort.STAGE)

    @functools.wraps(function)
    def run(*arguments: Any, **static: Any) -> Any:
        models = models_in(arguments[0])
        if not is_traced(arguments) and (not models or any(model.calls_host for model in models)):
            return function(*arguments, **static)
        return on_host(compiled(*arguments, **static))

    return cast(Function, run)
