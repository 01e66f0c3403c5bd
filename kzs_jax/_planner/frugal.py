"""Gauss-Newton descents for a model whose every run counts.

Each descent is a generator that yields the positions it needs, and is sent their runs. All descents' requests go
into one batch, so none waits for another's stage, and each pays only for the runs that it needs.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import take
from .._problem.model.target import Point
from .._warmup.jacobians import outputs
from .._warmup.newton import pulls

Vector = Float[np.ndarray, " k"]
Requests = Generator[Float[np.ndarray, "points k"], Point, Any]
# In prior sds, in any coordinate. A longer step lands where the prior has no mass.
_LONGEST_STEP = 1.5
# Each step is tried beside one this much shorter. If neither gains, the next pair is shorter again.
_SHORTER, _ATTEMPTS = 4, 4
# A step that gains less than this share of its promise is corrected, up to this often, to get back into its valley.
_GOOD_GAIN, _CORRECTIONS = 0.5, 2
# The likelihood's weight rises by this factor once less than this share of the weighted squares is left to gain.
_WEIGHT_RISE, _LITTLE_LEFT = 5, 0.1
# A gain in log density is negligible below this, plus this for each informed direction.
_NEGLIGIBLE, _NEGLIGIBLE_EACH = 0.1, 0.02
# A Jacobian serves one more step for each of this many parameters.
_PARAMETERS_PER_STEP = 16
_HALVINGS = 12


class Line(NamedTuple):
    """The model's tangent at a point, as the thin SVD of G."""

    point: Point
    left: Float[np.ndarray, "rows rank"]
    strengths: Float[np.ndarray, " rank"]
    directions: Float[np.ndarray, "rank k"]

    @property
    def informed(self) -> float:
        return float(np.sum(self.strengths**2 / (1 + self.strengths**2)))

    def holds(self, point: Point) -> bool:
        """Whether the point could be a draw from the Gaussian around this one."""
        offset, reach = point.position - self.point.position, len(point.position) + 4
        squares = offset @ offset + np.sum((self.strengths * (self.directions @ offset)) ** 2)
        return bool(squares < reach and 0 <= self.point.log_density - point.log_density < reach / 2)


def line_at(point: Point, difference: float) -> Requests:
    """A failed run tells nothing of its column."""
    runs = yield np.asarray(point.position) + difference * np.eye(len(point.position))
    changes = np.asarray(outputs(runs, point.log_scale), float) - outputs(point, point.log_scale)
    matrix = np.where(np.isfinite(changes) & ~(runs.failed | point.failed)[:, None], changes, 0).T / difference
    return Line(point, *np.linalg.svd(matrix, full_matrices=False))


class Descent:
    """Minimises the negative log likelihood, times a weight that rises to 1, plus a pull towards an anchor."""

    def __init__(self, point: Point, anchor: Vector, firmness: float, tempered: bool, observed: Any, difference: float):
        self.firmness = firmness
        self.point, self.anchor, self.observed, self.difference = point, anchor, observed, difference
        self.weight, self.radius = float(not tempered), max(1.0, len(anchor) ** 0.5 / 2)

    def objective(self, point: Point) -> Any:
        position = np.asarray(point.position, float)
        log_likelihood = point.log_density + np.sum(position**2, axis=-1) / 2
        pull = self.firmness * np.sum((position - self.anchor) ** 2, axis=-1) / 2
        return pull - max(self.weight, 1e-300) * log_likelihood

    def steps(self, rounds: int) -> Requests:
        """Gives the line at its last point if it has settled there, and otherwise None."""
        stalls = 0
        for _ in range(rounds):
            line = yield from line_at(self.point, self.difference)
            self._raise_weight(line)
            negligible = _NEGLIGIBLE + _NEGLIGIBLE_EACH * line.informed
            if self.weight == 1 and (stalls > 1 or self._promise(line, 0) < negligible):
                return line
            gain = yield from self._advance(line)
            if self.weight == 1 and not gain:
                return line
            latest = gain
            for _ in range(len(self.anchor) // _PARAMETERS_PER_STEP):
                if latest > negligible:
                    gain += (latest := (yield from self._advance(line, attempts=1)))
            stalls = stalls + 1 if self.weight == 1 and gain < 3 * negligible else 0
            if gain < 1:
                self.weight = min(1.0, _WEIGHT_RISE * self.weight)
        return None

    def _raise_weight(self, line: Line) -> None:
        """It starts where likelihood and prior are a match, which smooths away most local optima."""
        squares = float(np.sum(self.point.residual**2))
        self.weight = min(1.0, max(self.weight, 2 * len(line.strengths) / (squares + 1e-9)))
        while self.weight < 1 and self._promise(line, 0) < 1 + _LITTLE_LEFT * self.weight * squares / 2:
            self.weight = min(1.0, _WEIGHT_RISE * self.weight)

    def _stepper(self, line: Line, point: Point) -> tuple[Vector, Callable[[float], Vector]]:
        """The slope at `point`, and the step from there for any damping towards the descent's own point."""
        rows = np.asarray(pulls(point, self.observed), float) @ line.left
        slope = self.weight * (line.strengths * rows) @ line.directions
        slope -= self.firmness * (point.position - self.anchor)
        stiffness, offset = self.weight * line.strengths**2, point.position - self.point.position

        def step(damping: float) -> Vector:
            force = slope - damping * offset
            along = line.directions @ force
            across = force - along @ line.directions
            return along / (stiffness + self.firmness + damping) @ line.directions + across / (self.firmness + damping)

        return slope, step

    def _promise(self, line: Line, damping: float) -> float:
        slope, stepper = self._stepper(line, self.point)
        step = stepper(damping)
        return float(slope @ step + damping * step @ step) / 2

    def _dampings(self, line: Line) -> list[float]:
        """For a step within the radius, and for a shorter one."""
        slope, step = self._stepper(line, self.point)
        longest = min(self.radius, float(np.linalg.norm(step(0))))

        def damping(length: float) -> float:
            if np.linalg.norm(step(0)) <= length:
                return 0.0
            # By bisection, since rounding can leave a root finder with no bracket.
            low, high = 0.0, np.log1p(2 * np.linalg.norm(slope) / length)
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (middle, high) if np.linalg.norm(step(np.expm1(middle))) > length else (low, middle)
            return float(np.expm1(high))

        return [damping(longest), damping(longest / _SHORTER)]

    def _trials(self, line: Line, sources: list[Point], dampings: list[float]) -> Requests:
        base, positions = np.asarray(self.point.position, float), []
        for source, damping in zip(sources, dampings, strict=True):
            step = source.position + self._stepper(line, source)[1](damping) - base
            positions.append(base + step / max(1, np.abs(step).max() / _LONGEST_STEP))
        runs = yield np.stack(positions)
        return [take(runs, row) for row in range(len(sources))]

    def _advance(self, line: Line, attempts: int = _ATTEMPTS) -> Requests:
        """Take one step, and give its gain: zero if there is none to be had."""
        before = self.objective(self.point)
        for _ in range(attempts):
            dampings = self._dampings(line)
            wanted = before - _GOOD_GAIN * self._promise(line, dampings[0])
            trials = yield from self._trials(line, [self.point] * 2, dampings)
            open_ = [row for row in range(2) if not trials[row].failed]
            for _ in range(_CORRECTIONS):
                if self.objective(trials[0]) < wanted or not open_:
                    break
                fresh = yield from self._trials(line, [trials[row] for row in open_], [dampings[row] for row in open_])
                pairs, open_ = zip(open_, fresh, strict=True), []
                for row, trial in pairs:
                    if self.objective(trial) < self.objective(trials[row]):
                        trials[row] = trial
                        open_.append(row)
            lengths = [float(np.linalg.norm(trial.position - self.point.position)) for trial in trials]
            best = int(np.argmin([self.objective(trial) for trial in trials]))
            if (after := self.objective(trials[best])) < before:
                self.point = trials[best]
                self.radius = lengths[best] * (3 if after < wanted else 1 + best)
                return float(before - after)
            self.radius = max(min(self.radius, *lengths) / _SHORTER, 1e-12)
        return 0.0


def side_by_side(
    run: Callable[[Any], Point], tasks: list[Requests], leave: Callable[[dict[int, Any]], set[int]] = lambda _: set()
) -> dict[int, Any]:
    """What the tasks return, by their place. After each batch, `leave` sees that so far and names tasks to give up."""
    answers: dict[int, Any] = {}
    requests = {number: next(task) for number, task in enumerate(tasks)}
    while requests:
        runs, start, pending = run(np.concatenate(list(requests.values()))), 0, {}
        for number, request in requests.items():
            try:
                pending[number] = tasks[number].send(take(runs, np.arange(start, start := start + len(request))))
            except StopIteration as stop:
                answers[number] = stop.value
        left = leave(answers)
        requests = {number: request for number, request in pending.items() if number not in left}
    return answers
