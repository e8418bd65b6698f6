"""Outcomes that depend linearly on each other, now and in earlier periods.

The units of all groups are stacked, and each column of an array is one vector of outcomes.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

from spillpanel.errors import SpillpanelError

_TOLERANCE = 1e-12
# What rounding allows the true residual to be when the multipliers are large.
_ACCEPTED = 1e-9


class Step:
    """A linear map, from some `Links`. It hashes by identity."""

    def __init__(self, operator: Any) -> None:
        self.forward = operator


@dataclass(frozen=True)
class Channel:
    """The ``steps``, in order, that take the values of group ``source`` to group ``target``."""

    target: str
    source: str
    steps: tuple[Step, ...] = ()

    def carry(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        for step in reversed(self.steps) if transposed else self.steps:
            values = step.forward.dot_transposed(values) if transposed else step.forward.dot(values)
        return values


@dataclass(frozen=True)
class Route:
    """A channel that acts after ``delay`` periods, with ``weight`` times a coefficient.

    ``coefficient`` is a position in the parameters, or None for the weight alone.
    """

    channel: Channel
    delay: int = 0
    weight: float = 1.0
    coefficient: int | None = None

    def strength(self, params: np.ndarray) -> Any:
        """A number; or one for each column, if ``params`` has columns."""
        return self.weight * (1.0 if self.coefficient is None else params[self.coefficient])


@dataclass(eq=False)
class Feedback:
    """The sum of some routes at given parameters, whatever their delays."""

    blocks: Mapping[str, slice]
    routes: Sequence[Route]
    params: np.ndarray
    spreads: Mapping[str, float]

    def __post_init__(self) -> None:
        scales = [np.full((b.stop - b.start, 1), self.spreads[g]) for g, b in self.blocks.items()]
        self._scale = np.concatenate(scales)
        self.strengths: dict[Channel, float] = defaultdict(float)
        for route in self.routes:
            self.strengths[route.channel] += route.strength(self.params)

    def at(self, params: np.ndarray) -> "Feedback":
        """With other parameters. If they have columns, each acts on its own column of values."""
        return replace(self, params=params)

    def dot(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        if len(self.blocks) == len(self.strengths) == 1:
            ((channel, strength),) = self.strengths.items()
            return strength * channel.carry(values, transposed)
        total = np.zeros_like(values)
        for channel, strength in self.strengths.items():
            source, target = self._ends(channel, transposed)
            total[target] += strength * channel.carry(values[source], transposed)
        return total

    def derivatives(
        self, values: np.ndarray, transposed: bool = False
    ) -> Iterator[tuple[Any, slice, np.ndarray]]:
        """Each route's coefficient, the rows it moves, and the derivative of `dot` there."""
        for route in self.routes:
            source, target = self._ends(route.channel, transposed)
            carried = route.channel.carry(values[source], transposed)
            yield route.coefficient, target, route.weight * carried

    def settle(self, impulses: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve ``values = impulses + dot(values)`` for all columns at once."""
        if not self.routes or not impulses.any():
            return impulses.copy()
        # All groups and columns share one stopping rule, so they need one size.
        columns = impulses.reshape(len(impulses), -1)
        scale = 1 / self._scale if transposed else self._scale
        sizes = np.linalg.norm(columns / scale, axis=0)
        scale = scale * np.where(sizes > 0, sizes, 1.0)
        wanted = (columns / scale).ravel()

        def excess(flat: np.ndarray) -> np.ndarray:
            values = flat.reshape(columns.shape)
            if len(self.blocks) == 1:
                return flat - self.dot(values, transposed).ravel()
            return flat - (self.dot(values * scale, transposed) / scale).ravel()

        operator = LinearOperator((len(wanted),) * 2, excess, dtype=float)
        # The first solver is the faster, but can break down on networks without cycles.
        for solver, iterations in ((bicgstab, 300), (gcrotmk, 200)):
            with np.errstate(all="ignore"):
                solution = solver(operator, wanted, rtol=_TOLERANCE, maxiter=iterations)[0]
                error = np.linalg.norm(excess(solution) - wanted)
            if error <= _ACCEPTED * np.linalg.norm(wanted):
                return (solution * scale.ravel()).reshape(impulses.shape)
        raise SpillpanelError(
            "The feedback between the units did not settle, so the system is at the edge of "
            "stability. Check spectral_radius(), and the coefficients on the outcome."
        )

    def _ends(self, channel: Channel, transposed: bool) -> tuple[slice, slice]:
        ends = self.blocks[channel.source], self.blocks[channel.target]
        return ends[::-1] if transposed else ends


class Propagation:
    """How the outcomes of groups of ``sizes`` units move each other along ``routes``.

    ``spreads`` are the outcomes' typical sizes, which only set the accuracy of solutions.
    """

    def __init__(
        self,
        sizes: Mapping[str, int],
        routes: Sequence[Route],
        params: np.ndarray,
        spreads: Mapping[str, float],
    ) -> None:
        ends = np.cumsum(list(sizes.values())).tolist()
        self.blocks = {g: slice(end - sizes[g], end) for g, end in zip(sizes, ends, strict=True)}
        self.size = ends[-1]
        self.depth = max((route.delay for route in routes), default=0)
        self.by_delay = [
            Feedback(self.blocks, [r for r in routes if r.delay == delay], params, spreads)
            for delay in range(self.depth + 1)
        ]
        self.same_period = self.by_delay[0]
        self.long_run = Feedback(self.blocks, routes, params, spreads)
        # Derivatives are taken for these coefficients, in this order.
        self.coefficients = sorted({r.coefficient for r in routes if r.coefficient is not None})

    def advance(self, state: np.ndarray) -> np.ndarray:
        """One period on. A state stacks the last ``depth`` periods' outcomes, latest first."""
        earlier = zip(self.by_delay[1:], np.split(state, self.depth), strict=True)
        inherited = np.add.reduce([feedback.dot(values) for feedback, values in earlier])
        return np.concatenate([self.same_period.settle(inherited), state[: -self.size]])

    def responses(self, shock: np.ndarray, horizon: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For periods 0 to ``horizon``, the response to one shock and its derivatives."""
        past: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=self.depth)
        for period in range(horizon + 1):
            values = np.zeros(self.size) if period else shock.astype(float)
            slopes = np.zeros((self.size, len(self.coefficients)))
            for feedback, (earlier, earlier_slopes) in zip(self.by_delay[1:], past, strict=False):
                values += feedback.dot(earlier)
                slopes += feedback.dot(earlier_slopes) + self.slopes(feedback, earlier)
            values = self.same_period.settle(values)
            slopes = self.same_period.settle(slopes + self.slopes(self.same_period, values))
            past.appendleft((values, slopes))
            yield values, slopes

    def reach(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sum of long-run responses to each unit's shock, and its derivatives."""
        values = self.long_run.settle(weights, transposed=True)
        slopes = self.slopes(self.long_run, values, transposed=True)
        return values, self.long_run.settle(slopes, transposed=True)

    def slopes(
        self, feedback: Feedback, values: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """The derivative of ``feedback.dot(values)``: a column for each of ``coefficients``."""
        slopes = np.zeros((self.size, len(self.coefficients)))
        for coefficient, rows, derivative in feedback.derivatives(values, transposed):
            slopes[rows, self.coefficients.index(coefficient)] += derivative
        return slopes
