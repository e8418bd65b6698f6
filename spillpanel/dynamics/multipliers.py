"""Average own and total responses once feedback has settled, without inverting anything."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spillpanel.dynamics.propagation import Channel, Feedback, Route
from spillpanel.progress import progress_bar

# A batch of columns with this many entries stays in the processor's cache.
_BATCH_ENTRIES = 60_000
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Average:
    """Terms whose mean is an average response, and that mean's gradient in the parameters."""

    terms: np.ndarray
    gradient: np.ndarray


class Multipliers:
    """The mean response of ``group`` to what enters the system through a channel."""

    def __init__(self, feedback: Feedback, group: str) -> None:
        self.feedback = feedback
        self.params = feedback.params
        self.rows = feedback.blocks[group]
        self._group = group
        self.units = self.rows.stop - self.rows.start
        self._size = max(block.stop for block in feedback.blocks.values())

    def total(self, channel: Channel, sources: int) -> Average:
        """When each of the channel's ``sources`` units moves by 1."""
        weights = np.full((self.units, 1), 1 / self.units)
        return self._forms(weights, np.ones((sources, 1)), [channel])[channel]

    def own(
        self, channels: Sequence[Channel], batches: Iterable[np.ndarray]
    ) -> dict[Channel, Average]:
        """When only the responding unit moves: a trace, from `probe_batches`."""
        parts = [self._forms(batch / self.units, batch, channels) for batch in batches]
        averages = {}
        for channel in channels:
            terms = np.concatenate([part[channel].terms for part in parts])
            gradient = np.add.reduce([part[channel].gradient for part in parts])
            averages[channel] = Average(terms, gradient / len(terms))
        return averages

    def combine(self, routes: Sequence[Route], averages: dict[Channel, Average]) -> Average:
        """The response to a variable that enters along ``routes``."""
        terms = np.zeros(1)
        gradient = np.zeros(len(self.params))
        for route in routes:
            average = averages[route.channel]
            strength = route.strength(self.params)
            terms = terms + strength * average.terms
            gradient += strength * average.gradient
            if route.coefficient is not None:
                gradient[route.coefficient] += route.weight * average.terms.mean()
        return Average(terms, gradient)

    def rounding(self, routes: Sequence[Route]) -> float:
        """The size below which the response along ``routes`` is the solver's error."""
        spreads = self.feedback.spreads
        entering = sum(abs(r.strength(self.params)) / spreads[r.channel.target] for r in routes)
        return _ROUNDING * entering * spreads[self._group]

    def _forms(
        self, weights: np.ndarray, moves: np.ndarray, channels: Sequence[Channel]
    ) -> dict[Channel, Average]:
        """Each column of ``weights`` times the response to that of ``moves``; gradients summed."""
        # The gradient of w'(I - A)^-1 x is w'(I - A)^-1 dA (I - A)^-1 x: one solve on each side.
        reach = self.feedback.settle(self._stacked(weights, self.rows), transposed=True)
        derivatives = list(self.feedback.derivatives(reach, transposed=True))
        forms = {}
        for channel in channels:
            entering = self._stacked(channel.carry(moves), self.feedback.blocks[channel.target])
            response = self.feedback.settle(entering)
            gradient = np.zeros(len(self.params))
            for coefficient, rows, derivative in derivatives:
                gradient[coefficient] += np.vdot(derivative, response[rows])
            forms[channel] = Average(np.einsum("ij,ij->j", weights, response[self.rows]), gradient)
        return forms

    def _stacked(self, values: np.ndarray, rows: slice) -> np.ndarray:
        stacked = np.zeros((self._size, values.shape[1]))
        stacked[rows] = values
        return stacked


def probe_batches(
    units: int, probes: int | None, system_size: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Columns whose outer products average to the identity: random signs, or if None, exactly."""
    count = probes or units
    width = max(_BATCH_ENTRIES // system_size, 1)
    for start in progress_bar(range(0, count, width), desc="Direct effects", leave=False):
        columns = min(width, count - start)
        if probes is None:
            yield np.sqrt(units) * np.eye(units, columns, -start)
        else:
            yield rng.choice([-1.0, 1.0], (units, columns))
