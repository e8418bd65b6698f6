"""Remove unit effects on a grid of calendar periods by units, as difference GMM does."""

import numpy as np


class GridTransform:
    """``usable`` marks the grid's complete rows, and ``present`` the transformed ones.

    A transformed row stands at the period of the latest error that it may share with earlier
    values, so a lag of an instrument means the same under every transform.
    """

    present: np.ndarray

    def __init__(self, usable: np.ndarray) -> None:
        self.usable = usable
        self.present = np.zeros(usable.shape, dtype=bool)

    def __call__(self, grid: np.ndarray) -> np.ndarray:
        """The transform of a ``grid`` that is 0 where it is not usable; 0 where not present."""
        raise NotImplementedError

    def of_dummies(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The period dummies that are not 0 in a row, by units, and the periods that they mark."""
        raise NotImplementedError

    @classmethod
    def matrix(cls, periods: int) -> np.ndarray:
        """The transform of a unit that has every period."""
        return cls(np.ones((periods, periods), dtype=bool))(np.eye(periods))


class FirstDifferences(GridTransform):
    def __init__(self, usable: np.ndarray) -> None:
        super().__init__(usable)
        self.present[1:] = usable[1:] & usable[:-1]

    def __call__(self, grid: np.ndarray) -> np.ndarray:
        changes = np.zeros(grid.shape)
        np.subtract(grid[1:], grid[:-1], out=changes[1:], where=self.present[1:])
        return changes

    def of_dummies(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        values = np.broadcast_to([[-1.0], [1.0]], (2, self.usable.shape[1]))
        return values, np.array([row - 1, row])


class OrthogonalDeviations(GridTransform):
    """Arellano and Bover's (1995) distance from the mean of later rows, stored a period later."""

    def __init__(self, usable: np.ndarray) -> None:
        super().__init__(usable)
        self._later = np.cumsum(usable[::-1], axis=0, dtype=np.int32)[::-1] - usable
        self.present[1:] = usable[:-1] & (self._later[:-1] > 0)

    def __call__(self, grid: np.ndarray) -> np.ndarray:
        deviations = np.zeros(grid.shape)
        total = np.zeros(grid.shape[1])
        for row in range(len(grid) - 1, 0, -1):
            total += grid[row]
            own, each_later = self._weights(row)
            deviations[row] = own * grid[row - 1] + each_later * total
        return deviations

    def of_dummies(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        own, each_later = self._weights(row)
        return np.vstack([own, each_later * self.usable[row:]]), np.arange(
            row - 1, len(self.usable)
        )

    def _weights(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        later = self._later[row - 1]
        own = np.sqrt(later / (later + 1)) * self.present[row]
        return own, -own / np.maximum(later, 1)
