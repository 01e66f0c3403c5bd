"""`jax.jit`, set up so that a first run starts soon."""

import functools
import inspect
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .checks import is_traced

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
_QUICK_OPTIONS: tuple[dict[str, Any], ...] = (
    {"xla_backend_optimization_level": 0},
    {"xla_cpu_use_fusion_emitters": False},
)


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those that this version of XLA knows. They take two thirds off a CPU's compile time."""
    if jax.default_backend() != "cpu":
        return {}
    for options in (_QUICK_OPTIONS[0] | _QUICK_OPTIONS[1], _QUICK_OPTIONS[0]):
        try:
            jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


class Compiled(Generic[Arguments, Output]):
    """A jitted function whose keyword-only arguments are static."""

    def __init__(self, function: Callable[Arguments, Output], quick: bool):
        @functools.wraps(function)
        def strongly_typed(*arguments: Any, **static: Any) -> Any:
            # A weak type would not survive a saved file, and what takes it next would compile a second time.
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), function(*arguments, **static))

        parameters = inspect.signature(function).parameters.values()
        static = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
        self._jit = functools.partial(jax.jit, strongly_typed, static_argnames=static)
        self._nested, self._quick = self._jit(), quick
        self._under_way: Future | None = None
        functools.update_wrapper(self, function)

    @functools.cached_property
    def _alone(self) -> Any:
        """JAX allows compiler options on the outermost function only."""
        return self._jit(compiler_options=_quick_options()) if self._quick else self._nested

    def __call__(self, *arguments: Arguments.args, **static: Arguments.kwargs) -> Output:
        if is_traced(arguments):
            return self._nested(*arguments, **static)
        if self._under_way is not None:
            wait([self._under_way])
            self._under_way = None
        output = self._alone(*arguments, **static)
        return jax.tree.map(np.asarray, output) if self._quick else output

    def prepare(self, *arguments: Arguments.args, **static: Arguments.kwargs) -> None:
        """Start compiling for these arguments on another thread. An error is left for the real call to raise."""
        compiler = ThreadPoolExecutor(1)
        self._under_way = compiler.submit(self._alone.lower(*arguments, **static).compile)
        compiler.shutdown(wait=False)


def optimised(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """For the model and the moves, where a run spends its time."""
    return Compiled(function, quick=False)


def quick(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """For bookkeeping, which takes longer to optimise than to run. On the host it gives NumPy arrays."""
    return Compiled(function, quick=True)
