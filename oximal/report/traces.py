"""From piecewise polynomials to as many points as a plot can show."""

from __future__ import annotations

import numpy as np

from oximal.profiles import nodal
from oximal.profiles.calendar import DAY

# Up to this many pieces are drawn as they are. More are averaged, over at most _BINS intervals.
_EXACT, _BINS = 1500, 750
# Nothing between three hours and a day, where means would only flicker between day and night.
_WIDTHS = (
    *((m * 10.0**e, f"{m * 10.0 ** (e + 3):g} ms") for e in range(-9, 0) for m in (1, 2, 5)),
    *((float(s), f"{s} s") for s in (1, 2, 5, 10, 15, 30)),
    *((60.0 * m, f"{m} min") for m in (1, 2, 5, 10, 15, 30)),
    *((3600.0 * h, f"{h} h") for h in (1, 2, 3)),
    (DAY, "a day"),
    *((DAY * d, f"{d} days") for d in (7, 30, 365)),
)


class Sampler:
    """Points along a mesh. Both sides of every knot are among them, so a step is drawn as a step.

    Attributes:
        seconds: the time of each point.
        averaged: the length of time that each value is a mean over, as text; "" if values are exact.
    """

    def __init__(self, knots: np.ndarray, degree: int) -> None:
        self.averaged, self._widths = "", np.diff(knots)
        if len(self._widths) <= _EXACT:
            count = 2 if degree < 2 else int(np.clip(3000 // len(self._widths), 4, 200))
            self._tau, edges = np.linspace(0, 1, count), knots
        else:
            span = knots[-1] - knots[0]
            width, self.averaged = next((w for w in _WIDTHS if span / w[0] <= _BINS), _WIDTHS[-1])
            # Each interval starts at a knot, so no polynomial has to be cut.
            starts = knots[0] + width * (np.arange(np.ceil(span / width - 1e-6)) - 1e-6)
            self._firsts = np.unique(np.searchsorted(knots, starts).clip(max=len(self._widths) - 1))
            edges = np.append(knots[self._firsts], knots[-1])
            self._tau = np.tile([0.0, 1.0], (len(self._firsts), 1))
            if degree:  # the means of a curve are joined at their middles, or it would look like stairs
                self._tau[np.diff(self._firsts, append=len(self._widths)) > 1] = 0.5
                self._tau[0, 0], self._tau[-1, 1] = 0.0, 1.0
        self.seconds = (edges[:-1, None] * (1 - self._tau) + edges[1:, None] * self._tau).ravel()

    def line(self, values: np.ndarray) -> np.ndarray:
        """The value at each point, of polynomials held as a Profile holds them. NaN leaves a gap."""
        degree = values.shape[1] - 1
        if not self.averaged:
            return (values @ nodal.basis(degree, self._tau).T).ravel()
        means = values @ nodal.mean_weights(degree)
        known = np.add.reduceat(self._widths * ~np.isnan(means), self._firsts)
        totals = np.add.reduceat(self._widths * np.nan_to_num(means), self._firsts)
        return np.repeat(totals / np.where(known > 0, known, np.nan), 2)

    def extremes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value that each point stands for, so that averaging hides no peak."""
        if not self.averaged:
            return self.line(values), self.line(values)
        firsts = self._firsts * values.shape[1]
        low, high = (np.repeat(f.reduceat(values.ravel(), firsts), 2) for f in (np.fmin, np.fmax))
        return low, high

    def parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positive and the negative part, split before averaging so that charge and discharge do not cancel."""
        if not self.averaged:
            line = self.line(values)
            return line.clip(min=0), line.clip(max=0)
        return self.line(values.clip(min=0)), self.line(values.clip(max=0))
