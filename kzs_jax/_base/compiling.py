"""`jax.jit`, set up so that a first run starts soon."""

import enum
import functools
import inspect
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .checks import is_traced
from .devices import on_accelerator, usable_cores
from .jax_versions import enable_x64
from .time_limit import OutOfTime, TimeLimit, current_limit
from .tracing import Traced, models_in

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
# On a CPU, XLA's older code generator compiles in half the time. Moves run as fast, and a solver a third slower.
_OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
# With no passes a program compiles in a third of the time and runs at a quarter of the speed. The first passes give
# nearly all the speed there is.
_UNOPTIMISED, _FIRST_PASSES = (("xla_backend_optimization_level", level) for level in range(2))
# XLA compiles a program in 32 parts side by side. On few cores, so many cost a small program a quarter of its time.
_FEW_PARTS = ("xla_cpu_parallel_codegen_split_count", min(32, 2 * usable_cores() - 1))
# The user may know better, as when other processes keep every core busy.
_LIGHT = (_OLDER_GENERATOR,) if _FEW_PARTS[0] in os.environ.get("XLA_FLAGS", "") else (_OLDER_GENERATOR, _FEW_PARTS)


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """To this version of XLA. It is asked only while the device is a CPU."""
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _is_known(option: tuple[str, Any]) -> bool:
    """Asking takes a compile, and nearly always one serves for all."""
    return _are_known(*_LIGHT, _UNOPTIMISED) or _are_known(option)


class _Compiling(threading.local):
    seconds = 0.0


_compiling = _Compiling()


def _note_compile(event: str, duration_secs: float, **_: Any) -> None:
    if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
        _compiling.seconds += duration_secs


jax.monitoring.register_event_duration_secs_listener(_note_compile)


def running_seconds() -> float:
    """A clock that stands still while this thread compiles."""
    return time.monotonic() - _compiling.seconds


class Effort(enum.Enum):
    """How much to optimise a program on a CPU. Only a heavy model's runs repay the whole of it."""

    NONE, STAGE, MOVES = 0, 1, 2

    def options(self, models: list[Traced]) -> tuple[tuple[str, Any], ...]:
        is_light, is_heavy = all(model.is_light for model in models), any(model.is_heavy for model in models)
        if on_accelerator() or (self is Effort.MOVES and is_heavy and not is_light):
            return ()
        return *_LIGHT, _FIRST_PASSES if self.value > is_light else _UNOPTIMISED


class Compiled(Generic[Arguments, Output]):
    """A jitted function whose keyword-only arguments are static."""

    def __init__(self, function: Callable[Arguments, Output], effort: Effort):
        @functools.wraps(function)
        def strongly_typed(*arguments: Any, **static: Any) -> Any:
            # A weak type would not survive a saved file, and what takes it next would compile a second time.
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), function(*arguments, **static))

        parameters = inspect.signature(function).parameters.values()
        static = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
        self._jit = functools.partial(jax.jit, strongly_typed, static_argnames=static)
        self._nested, self._effort = self._jit(), effort
        self._variants: dict[tuple[Any, ...], Any] = {}
        self._under_way: Future | None = None
        functools.update_wrapper(self, function)

    def _alone(self, arguments: tuple[Any, ...]) -> Any:
        """JAX allows compiler options on the outermost function only."""
        wanted = self._effort.options(models_in(arguments[0])[:1])
        if wanted not in self._variants:
            self._variants[wanted] = self._jit(compiler_options=dict(filter(_is_known, wanted)))
        return self._variants[wanted]

    def __call__(self, *arguments: Arguments.args, **static: Arguments.kwargs) -> Output:
        if is_traced(arguments):
            return self._nested(*arguments, **static)
        self._wait(limit := current_limit.get())
        if limit is not None:
            leaves, structure = jax.tree.flatten((arguments, tuple(static)))
            types = ((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
            if (program := (self, structure, *static.values(), *types)) not in limit.compiled:
                self.prepare(*arguments, **static)
                self._wait(limit)
                limit.compiled.add(program)
        output = self._alone(arguments)(*arguments, **static)
        return jax.tree.map(np.asarray, output) if self._effort is Effort.NONE else output

    def _wait(self, limit: TimeLimit | None) -> None:
        """XLA cannot be stopped. It is left to finish on its thread, for a resumed run."""
        if self._under_way is not None:
            if wait([self._under_way], None if limit is None else limit.left).not_done:
                raise OutOfTime
            self._under_way = None

    def prepare(self, *arguments: Arguments.args, **static: Arguments.kwargs) -> None:
        """Start compiling for these arguments on another thread. An error is left for the real call to raise."""
        lowered = self._alone(arguments).lower(*arguments, **static)
        # These hold for one thread, and JAX reuses a compiled program only under the settings that it was made with.
        device, is_wide = jax.config.values["jax_default_device"], jax.config.values["jax_enable_x64"]

        def compile_as_here() -> None:
            with jax.default_device(device), enable_x64(is_wide):
                lowered.compile()

        compiler = ThreadPoolExecutor(1)
        self._under_way = compiler.submit(compile_as_here)
        compiler.shutdown(wait=False)


def optimised(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """For the model and the moves, where a run spends its time. The first argument holds the model."""
    return Compiled(function, Effort.MOVES)


def quick(function: Callable[Arguments, Output]) -> Compiled[Arguments, Output]:
    """For bookkeeping, which takes longer to optimise than to run. On the host it gives NumPy arrays."""
    return Compiled(function, Effort.NONE)
