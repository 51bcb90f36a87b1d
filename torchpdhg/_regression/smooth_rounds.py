"""The rounds of a fit with a smooth loss, each on the columns in or near the support.

A round minimises the penalty plus a quadratic model of the loss. For least squares that is the loss
itself, and otherwise the rounds are the steps of a proximal Newton method. The solver's loop can do
so for any penalty on any device. Under an elastic net, the equations on the support are linear, and
are solved instead wherever that costs less: with a Gram matrix, or else by conjugate gradients.
"""

import numpy as np

from torchpdhg._regression.active_set import ActiveSet
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.newton import newton_step
from torchpdhg._regression.record import ROUNDING, Record
from torchpdhg._regression.round import product_work
from torchpdhg._regression.smooth_loop import SmoothLoop, newton_reduction
from torchpdhg._regression.smooth_polish import polished
from torchpdhg._regression.task import RegressionTask
from torchpdhg._regression.working_set import columns_of, grown_features, needed_columns

_GRAM_GROWTH = 200, 2  # its first columns, and then at most so many times the support
# The iterations that iterative rounds are expected to take: for a whole fit, for one step of
# Newton's method, and once conjugate gradients have failed. A round costs so many more for its
# set-up and its proof, and so much Python, in entries of a sparse product.
_FIT_ITERATIONS, _STEP_ITERATIONS, _SLOW_ITERATIONS = 25, 8, 300
_ROUND_ITERATIONS, _ROUND_WORK = 3, 5e6
# Conjugate gradients give way to the loop after so many steps. One that fails counts for several.
_MOST_STEPS, _FAILED_STEP = 30, 10
_SUFFICIENT_DESCENT, _MOST_HALVINGS = 0.01, 50  # of the line search
# Rows that are classified with confidence have next to no curvature, so a model would let their
# columns move without limit. As in Levenberg's method, a step that the line search cuts raises the
# least curvature, as a share of the mean loss, and a whole step lowers it.
_DAMPING, _DAMPING_FACTOR = 1e-2, 4
_ASTRAY = 100  # times the best objective; the loop does not descend at every step


class SmoothRounds:
    """Keeps what least squares can use again under the next penalty of a path."""

    def __init__(self) -> None:
        self._exact: ActiveSet | None = None
        self._loop, self._expected = SmoothLoop(), 0
        self.gains_from_start = False  # One exact solve costs the same from any start nearby.

    def fit(self, task: RegressionTask, point: Assessment, record: Record) -> Assessment:
        """Run rounds from `point` until the record stops them, and return where they ended."""
        self._task, self._record = task, record
        self._spent, self._iterations, self._trusts_gram = 0.0, 0, True
        # Each of their iterations would wait for a device.
        self._steps_left = _MOST_STEPS if task.design.device.type == "cpu" else 0
        self._damping = 0.0
        self._loop.begin(task, record)
        # Under a huge ridge penalty zero is within tol, but users expect the small coefficients.
        if not point.x.any() and ROUNDING < record.gap <= record.tol and record.iterations_left:
            point = self._round(point)
        while record.running:
            point = self._round(point)
            record.stalled |= record.gap < ROUNDING
        self.gains_from_start = self._iterations > 0 or not task.loss.quadratic
        if task.loss.quadratic:
            self._expected = self._iterations or self._expected
        return point

    def _round(self, start: Assessment) -> Assessment:
        (design, loss, penalty), record = self._task, self._record
        damping = self._damping * min(start.loss / design.total_weight, 1)
        model = loss.quadratic_model(start.Ax, damping) or loss
        if model.quadratic and penalty.piecewise_quadratic:
            if (x := self._solve_exactly(model, start)) is not None:
                gap, end = record.gap, self._search_line(start, x)
                # A Gram matrix has half the digits of X. Where those run out, the others go on.
                gain = record.relative(start.objective - end.objective, end.objective)
                self._trusts_gram = gain > ROUNDING or record.gap < gap / 2
                return end
            if self._steps_left > 0:
                return self._search_line(start, self._step(model, start))
        return self._iterate(model, start)

    def _iterate(self, model: Loss, start: Assessment) -> Assessment:
        loss, record = self._task.loss, self._record
        x, y, iterations, work = self._loop.run(model, start)
        self._count(iterations, work)
        if model is not loss:
            return self._search_line(start, x)
        end = record.measure(x, y)
        if end.objective > _ASTRAY * record.best.objective:  # Its ω was fitted to another start.
            self._loop.primal_weight = None
            return record.best
        allowed = _ROUND_WORK if record.converged else self._spent
        if loss.quadratic and (exact := polished(self._task, end, allowed)) is not None:
            self._spent = 0.0
            return min(record.measure(exact, None), end, key=lambda point: point.objective)
        return end

    def _solve_exactly(self, model: Loss, point: Assessment) -> np.ndarray | None:
        """Return the minimum of the model on a set, unless iterating is expected to cost less."""
        (design, loss, penalty), record = self._task, self._record
        if not self._trusts_gram:
            return None
        if self._exact is None or model is not loss:
            self._exact = ActiveSet(design, model.curvature)
        exact, (columns, entering) = self._exact, needed_columns(self._task, point)
        if not exact.holds(columns):
            columns = columns_of(design, grown_features(self._task, point, *_GRAM_GROWTH)[0])
        work = exact.work(columns, point.x, entering, penalty)
        if work > (allowed := _ROUND_WORK + self._spent):
            features = np.unique(columns % (design.width + design.intercept))
            iterations = self._expected or (_FIT_ITERATIONS if model is loss else _STEP_ITERATIONS)
            allowed += 2 * iterations * product_work(design, features[features < design.width])
        if work > allowed:
            return None
        exact.extend(columns)
        x, steps = exact.solve(point.x, self._gradient(point), penalty, record.iterations_left)
        record.iterations += max(steps, 1)
        return x

    def _step(self, model: Loss, point: Assessment) -> np.ndarray:
        (_, loss, penalty), record = self._task, self._record
        gap = max(record.relative(point.objective - point.estimate, point.objective), ROUNDING)
        # With curvature in the penalty, the gap is about the square of the residual.
        reduction = min(max(record.tol, ROUNDING) / gap / 2, 0.5) ** (1 if penalty.is_l1 else 0.5)
        if model is not loss:
            reduction = max(reduction, newton_reduction(gap))
        gradient = self._gradient(point)
        step = newton_step(self._task, model, point, gradient, reduction, record.iterations_left)
        record.iterations += max(step.iterations, 1)
        self._count(step.iterations, step.work)
        self._steps_left -= 1 if step.is_solved else _FAILED_STEP
        if not step.is_solved:
            self._expected = _SLOW_ITERATIONS
        return step.x

    def _count(self, iterations: int, work: float) -> None:
        self._iterations += iterations + _ROUND_ITERATIONS
        self._spent += work + _ROUND_WORK + 2 * product_work(self._task.design)

    def _gradient(self, point: Assessment) -> np.ndarray:
        design, loss, _ = self._task
        if point.gradient is None:
            return design.adjoint(loss.derivative(point.Ax))
        return point.gradient

    def _search_line(self, start: Assessment, x: np.ndarray) -> Assessment:
        """Measure x, or a point on the way to it where the objective falls as its slope says."""
        (design, loss, penalty), end = self._task, self._record.measure(x, None)
        if end.objective <= (1 + ROUNDING) * start.objective and loss.quadratic:
            return end
        share, change, objective = 1.0, end.Ax - start.Ax, end.objective
        of_penalty = (end.objective - end.loss) - (start.objective - start.loss)
        slope = min(design.total(start.y * change) + of_penalty, 0)
        for _ in range(_MOST_HALVINGS):
            if objective <= (1 + ROUNDING) * start.objective + _SUFFICIENT_DESCENT * share * slope:
                break
            share /= 2
            objective = design.total(loss.terms(start.Ax + share * change))
            objective += penalty.terms(start.x + share * (x - start.x)).sum()
        else:
            share = 0.0
        if share == 1:
            self._damping /= _DAMPING_FACTOR
            return end
        self._damping = min(max(_DAMPING_FACTOR * self._damping, _DAMPING), 1)
        self._steps_left -= _FAILED_STEP
        if share == 0:
            return start
        return self._record.measure(start.x + share * (x - start.x), None)
