"""The model as the host uses it between stages: at any number of points, with every run counted."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import MOST_VALUES, host_array, int32, joined, largest_divisor, on_host, padded, take
from .._base.caution import caution
from .._base.control import stage
from .._base.devices import on_accelerator
from .._base.keys import KeyWords
from .._base.tracing import Function
from .._problem.model.budget import Budget
from .._problem.model.posterior import Posterior
from .._problem.model.target import Batched, Cost, Point, Positions
from .._problem.priors.slots import Slots, whole_coordinates
from .derivatives import Gaussians, Lineariser, Units, local_step
from .jacobians import View, finite, scores, seen_through
from .roughness import PROBE_RUNS, Roughness, measure_roughness, prior_scale

Rows = Float[np.ndarray, "points k"]
# The most JVPs or VJPs in one Jacobian.
MAX_RANK = 512
# A probe that shows more roughness than this, in noise sds, is tried this many times as close. One that shows more
# than the last is confirmed a little way off.
_SMOOTH, _CLOSER, _ROUGH = 1e-3, 8, 0.1
# An adjoint that is off by less than this share passes without a word.
_SLIGHT_ERROR = 0.01
# The host takes a stage through about this many runs in the time that it would compile; a quarter for a light model.
_RUNS_ON_HOST = 16_000


class Tangent(NamedTuple):
    """Of the model at a point, as the thin SVD of G."""

    point: Point
    left: Float[np.ndarray, "rows rank"]
    strengths: Float[np.ndarray, " rank"]
    directions: Float[np.ndarray, "rank k"]

    @property
    def gaussian(self) -> Gaussians:
        gradient = self.strengths * (scores(self.point) @ self.left) @ self.directions - self.point.position
        parts = (self.point, gradient, self.directions, (1 + self.strengths**2) ** -0.5)
        return take(Gaussians._make(parts), np.newaxis)


class Model:
    """Attributes:
    width: The points that are worked on together. Where there are more `chains`, many points go as many at a time.
    is_derivative_free: Whether it was known from the start to have no derivatives, so that every run counts.
    smooth: Which coordinates are not of whole numbers, and so may be nudged to find a slope.
    coarse: The `Coarse` version of it, if the user has one.
    first_jacobian: The whole of G at the first point where the derivatives were checked, if it was taken.
    """

    def __init__(self, posterior: Posterior, key: KeyWords, chains: int, batch: int, derivatives: bool, budget: Budget):
        self.posterior, self.key, self.budget = posterior, key, budget
        self.width, self.chains, posterior.batch = batch if derivatives else chains, chains, max(batch, chains)
        self.slots, self.smooth = Slots.of(posterior.problem), ~whole_coordinates(posterior.problem)
        self.k, self.dtype, self.has_residuals = posterior.size, jnp.result_type(float), posterior.rows > 0
        self.target = posterior.target(self.width)
        self.is_outside, self.is_derivative_free = self.target.evaluate.spares_padding, not derivatives
        self.may_differentiate, self.difference = derivatives, local_step()
        self.coarse: Any = None
        self.first_jacobian: Float[np.ndarray, "rows k"] | None = None

    @property
    def spent(self) -> Cost:
        """By the stage that is under way."""
        return self.budget.pending

    @property
    def is_pressed(self) -> bool:
        return self.budget.is_pressing(0)

    @property
    def _may_loop_on_host(self) -> bool:
        return self.posterior.mesh is None and not on_accelerator()

    def quicker(self, work: Function) -> Function:
        """A stage as one program, or with its loops left to the host.

        Each stage's program compiles the model again. A CPU has no transfers to save, so there that pays only once
        the stage has gone on for long. The choice follows from counts, since it changes the last bits.
        """
        is_short = self.spent.evaluations < _RUNS_ON_HOST // (4 if self.target.evaluate.local.is_light else 1)
        return inspect.unwrap(work) if self._may_loop_on_host and is_short else work

    def paid(self, most_runs: int, work: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """The outputs of `work` but for the last, which is its cost."""
        *outputs, _ = self.budget.paid(most_runs, functools.partial(work, *arguments, **static))
        return outputs if len(outputs) > 1 else outputs[0]

    def random(self, *purpose: Any) -> np.random.Generator:
        """A stream that depends on the key and these whole numbers alone."""
        return np.random.default_rng([*np.asarray(self.key).tolist(), *map(int, purpose)])

    @functools.cached_property
    def _can_differentiate(self) -> bool:
        # Forward mode gives a gradient too, and this saves tracing one for a run that will take none.
        if self.k <= min(self.posterior.rows, MAX_RANK) and self.uses_derivatives:
            return True
        try:
            return bool(self.posterior.gradients(self.width))
        except TypeError:
            return False

    @property
    def has_gradient(self) -> bool:
        return self.may_differentiate and self._can_differentiate

    @property
    def lineariser(self) -> Lineariser:
        if self.may_differentiate and (self.k <= min(self.posterior.rows, MAX_RANK) or self.has_gradient):
            return self.posterior.remembered(Lineariser.by_derivatives, self.width, MAX_RANK)
        return self.posterior.remembered(Lineariser.by_differences, 4 * self.width if self.is_outside else self.width)

    @property
    def uses_derivatives(self) -> bool:
        return self.lineariser.derivative is not None

    def run(self, positions: Any) -> Point:
        """The model's `Point` at each row, in standard normal coordinates."""
        positions = host_array(positions, self.dtype)
        if not self.is_outside:
            return self._in_calls(self.posterior.evaluator, positions)
        distinct, rows = np.unique(positions, axis=0, return_inverse=True)
        return take(self._in_calls(self.posterior.evaluator, distinct), rows.ravel())

    def gradients(self, positions: Any) -> tuple[Point, Rows]:
        """With the gradient of the log density, by automatic differentiation; zero where it is not finite."""
        points, found = self._in_calls(self.posterior.gradients, host_array(positions, self.dtype))
        return points, np.asarray(finite(found), float)

    def _in_calls(self, of_width: Callable[[int], Batched], positions: Rows) -> Any:
        values, count, parts = self.k + self.posterior.rows, len(positions), []
        widest = max(self.chains, min(self.posterior.batch, MOST_VALUES // values) // self.chains * self.chains)
        # An outside model is spared its padding. A JAX model pays, so it takes wide batches only if it fills them.
        is_wide = count > self.width * (1 if self.is_outside else 4) or 4 * count > self.chains > self.width
        wide = widest if self.is_outside or (count >= widest and on_accelerator()) else self.chains
        batched = of_width(wide if is_wide else self.width)
        self.budget.require(count + -count % batched.width * (not self.is_outside))
        while len(positions):
            # A slow model gets fewer batches in a call, so that Ctrl-C is answered.
            size = min(batched.capacity, -(-self.budget.pace // batched.width) * batched.width)
            some, positions = np.split(positions, [size])
            parts.append(self.paid(0, batched.many, some, self.budget.runs > _RUNS_ON_HOST))
        return joined(parts)

    def gaussians(self, positions: Any) -> Gaussians:
        """The local Gaussian at each row."""
        if self.has_residuals:
            parts = [Gaussians.of(points, matrices, view) for points, matrices, view in self._jacobians(positions)]
        else:
            parts = list(self._in_groups(_curvatures, positions))
        points, *rest = joined(parts)
        return Gaussians(points, *(host_array(leaf, float) for leaf in rest))

    def tangents(self, positions: Any) -> list[Tangent]:
        found = []
        for points, matrices, view in self._jacobians(positions):
            for row, (left, *rest) in enumerate(zip(*np.linalg.svd(matrices, full_matrices=False), strict=True)):
                found.append(Tangent(take(points, row), left if view is None else view @ left, *rest))
        return found

    def _jacobians(self, positions: Any) -> Any:
        for points, matrices, view in self._in_groups(_jacobians, positions):
            yield points, np.asarray(matrices, float), view

    def _in_groups(self, work: Callable[..., Any], positions: Any) -> Any:
        lineariser, step = self.lineariser, host_array(self.difference, self.dtype)
        # One call is never long enough to pay for a program of its own.
        work = inspect.unwrap(work) if self._may_loop_on_host else work
        size = lineariser.at_once(4 * self.width if self.is_outside else self.width, self.k)
        size = max(size, lineariser.derivative.width if lineariser.derivative else 1)
        if not self.has_residuals:
            # One curvature's gradients fill the batches by themselves.
            size = largest_divisor(size, MOST_VALUES // 2 // (lineariser.probes(self.k) * self.k))
        for start in range(0, len(positions), size):
            some = host_array(positions[start : start + size], self.dtype)
            most = lineariser.most_runs(len(some) * lineariser.probes(self.k))
            # Padding saves a program from compiling again. On the host it would only add SVDs.
            rows = some if self._may_loop_on_host and not self.has_residuals else padded(some, size)
            found = self.paid(most, work, lineariser, self.key, rows, step, int32(len(some)))
            yield (
                take(found, slice(len(some)))
                if isinstance(found, Gaussians)
                else (*take(found[:2], slice(len(some))), found[2])
            )

    @contextlib.contextmanager
    def holding(self, coordinates: Any) -> Iterator[None]:
        """Keeps them out of `smooth`, as whole numbers are. Slopes along them are still found."""
        smooth, self.smooth = self.smooth, self.smooth & ~np.isin(np.arange(self.k), coordinates)
        try:
            yield
        finally:
            self.smooth = smooth

    def check_derivatives(self, positions: Rows, by_gradient: bool = False) -> None:
        """Go without them if they are not the model's slopes, as when it rounds, or stops or loses a gradient.

        Jacobians serve if they are whole, since the search compiles those anyway, unless it is to be `by_gradient`.
        """
        if self.budget.tally.has_adjoint and self.has_gradient and self.smooth.any():
            return self._check_adjoint(np.asarray(positions[: self.width], float))
        if (derivative := self.lineariser.derivative) is None or not self.smooth.any():
            return
        positions = np.asarray(positions[: derivative.width], float)
        by_gradient = (by_gradient or min(self.k, self.posterior.rows) > MAX_RANK) and self.has_gradient
        if by_gradient or not self.has_residuals:
            gradients = self.gradients(positions)[1]
        else:
            points, matrices, view = next(self._jacobians(positions))
            gradients = np.einsum("pr,prk->pk", seen_through(view, scores(points)), matrices) - points.position
            self.first_jacobian = matrices[0] if view is None else None
        steps = self.random(1).normal(size=positions.shape) * self.smooth
        steps *= 10 * local_step() / np.linalg.norm(steps, axis=1, keepdims=True)
        after, before = np.split(self.run(np.concatenate([positions + steps, positions - steps])).log_likelihood, 2)
        with np.errstate(invalid="ignore"):
            measured, predicted = (after - before) / 2, np.sum((gradients + positions) * steps, axis=1)
            wrong = np.abs(measured - predicted) > np.abs(measured) / 2 + 100 * np.finfo(self.dtype).eps * np.abs(after)
        self.may_differentiate = not wrong.mean() > 0.5
        if not self.may_differentiate and self.posterior.insists_on_derivatives:
            raise ValueError(
                "derivatives=True needs derivatives that are the model's slopes, and these do not match its finite "
                "differences. Look for rounding, stop_gradient or a wrong custom rule, or leave derivatives out."
            )

    def _check_adjoint(self, positions: Rows) -> None:
        """One that is written by hand may be only a little wrong. It still serves then, but its author should know."""
        points, gradients = self.gradients(positions)
        steps = self.random(1).normal(size=positions.shape) * self.smooth
        steps *= 10 * local_step() / np.linalg.norm(steps, axis=1, keepdims=True)
        runs = self.run(np.concatenate([positions + length * steps for length in (1, -1, 2, -2)]))
        # A gradient that is not finite has become zero, which stands for no slope of the likelihood either.
        predicted = np.sum((gradients + positions) * steps, axis=1) * gradients.any(axis=1)
        with np.errstate(all="ignore"):
            after, before, far_after, far_before = np.split(np.asarray(runs.log_likelihood, float), 4)
            measured = (after - before) / 2
            # Two lengths of step show how much a bend or roughness could explain.
            doubt = 3 * np.abs((far_after - far_before) / 4 - measured)
            doubt += 10 * np.finfo(self.dtype).eps * np.abs(points.log_density)
            errors = np.maximum(np.abs(measured - predicted) - doubt, 0) / np.abs(measured)
        if not (error := float(np.median(np.nan_to_num(errors, posinf=1)))) > _SLIGHT_ERROR:
            return
        self.may_differentiate = error < 0.5
        finding = (
            f"The model's vjp or jacobian disagrees with its finite differences, by about {error:.0%}. Compare the two "
            "for each parameter, and look for a wrong sign, order or scale, or a derivative that fails."
        )
        if self.may_differentiate:
            caution(f"{finding} The draws stay exact, but they cost more, and the search may miss a mode.")
        elif self.posterior.insists_on_derivatives:
            raise ValueError(f"{finding} Or leave derivatives=True out.")
        else:
            caution(f"{finding} Finite differences take its place; derivatives=False would need fewer runs.")

    def measure_roughness(self, position: Any) -> float:
        """Also sizes the finite differences to it."""
        if not self.has_residuals or self.uses_derivatives:
            return 0.0
        lineariser, position = self.lineariser, np.asarray(position, self.dtype)
        shortest = float(np.finfo(self.dtype).eps ** 0.4) if self.is_derivative_free else local_step()
        scale = prior_scale()._replace(step=shortest)

        def measured(spacing: float, place: Any = position) -> Roughness:
            arguments = (lineariser, self.key, int32(0), place, Units(), scale._replace(spacing=spacing))
            return on_host(self.paid(PROBE_RUNS + lineariser.most_runs(0), measure_roughness, *arguments))

        spacing, roughness = scale.spacing, measured(scale.spacing)
        # A probe far longer than the posterior takes a smooth model's bends for roughness.
        while roughness.size > _SMOOTH and roughness.span > _CLOSER and spacing > _CLOSER * shortest:
            closer = measured(spacing / _CLOSER)
            if not (closer.span > 1 and closer.size < roughness.size / _CLOSER):
                break
            spacing, roughness = spacing / _CLOSER, closer
        # A thin valley needs short differences. They are safe once the roughness is known to allow them.
        self.difference = float(on_host(roughness.step)) if roughness.size else local_step()
        if roughness.size > _ROUGH:
            # Roughness is everywhere. One jump or kink is not, though a peak often lies on it.
            aside = self.random(11).choice([-1, 1], self.k) * self.smooth * _CLOSER * spacing
            if (beside := measured(spacing, (position + aside).astype(self.dtype))).size < _SMOOTH and beside.span >= 0:
                return float(beside.size)
        return float(roughness.size)


@stage
def _jacobians(
    lineariser: Lineariser, key: KeyWords, positions: Positions, step: Array, count: Array
) -> tuple[Point, Array, View, Cost]:
    view, viewing = lineariser.view(key, positions[0])
    points, matrices, cost = lineariser.jacobians(positions, step, count, view)
    return points, matrices, view, cost.plus(viewing)


_curvatures = stage(Lineariser.curvatures)
