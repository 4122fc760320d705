"""Scales for variables that were given none: first from the problem's own numbers, then from a solution.

Both ways scale with the units of time and of each variable, so a change of units changes nothing.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Formula, boxes, stack
from oximal.circuits.dae.system import Dae
from oximal.problems.reduction.scaling import Sensitivity, greatest, probe_point

# A limit this many times a variable's initial or final value stands for "no limit".
_NO_LIMIT = 100
# A scale is wrong if the solution is so many times larger or smaller. Under the second share, the solution is noise.
_WRONG, _NOISE = 30.0, 1e-6
# A scale that somebody chose is wrong only if the solution is so many times larger.
_CHOSEN_WRONG = 1e3


def unscaled(dae: Dae) -> np.ndarray:
    """Which variables have no scale to go by. Watts have the typical power, if the system is a circuit."""
    circuit = "bus" in dae.roles.values()
    return np.array([v.unscaled and not (circuit and v.unit == "W") for v in dae.variables], dtype=bool)


def inferred_scales(dae: Dae, declared: np.ndarray, guess: np.ndarray, sizes: np.ndarray, span: float) -> np.ndarray:
    """A variable is as large as its initial value, conditions or limits. Failing those, as its equations make it."""
    if not (open_ := unscaled(dae)).any():
        return declared
    scale = np.where(open_, _stated_sizes(dae, guess, sizes), np.abs(declared))
    residuals = [e.residual for e in dae.equations]
    scale[open_ & (scale == 0) & angles(dae)] = 1.0
    while (missing := open_ & (scale == 0)).any():
        terms = Sensitivity.of(dae, residuals, probe_point(guess, scale, sizes))
        width, a, b = len(scale), terms.by_value, terms.by_slope
        places, entry = np.unique(np.r_[a.rows * width + a.columns, b.rows * width + b.columns], return_inverse=True)
        (rows, columns), factors = np.divmod(places, width), np.bincount(entry, np.r_[a.sizes, b.sizes / span])
        known = np.maximum(greatest(factors * scale[columns], rows, len(residuals)), terms.value)
        found = greatest(known[rows] / factors, columns, width)
        if not found[missing].any():
            break
        scale[missing] = found[missing]
    return np.where(open_ & (scale == 0), np.abs(declared), scale)


def angles(dae: Dae) -> np.ndarray:
    """Which variables are the whole argument of a sine or a cosine. Their size is a radian, whatever their value."""
    function = Formula(dae.point, stack([e.residual for e in dae.equations])).function
    found, symbol_in = np.zeros(len(dae.variables), dtype=bool), dict[int, int]()
    for k in range(function.n_instructions()):
        operation, source = function.instruction_id(k), function.instruction_input(k)
        if operation in (ca.OP_SIN, ca.OP_COS) and symbol_in[source[0]] < len(found):
            found[symbol_in[source[0]]] = True
        if operation != ca.OP_OUTPUT:
            symbol_in[function.instruction_output(k)[0]] = source[1] if operation == ca.OP_INPUT else len(found)
    return found


def _stated_sizes(dae: Dae, guess: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    count, gaps = len(dae.variables), stack([b.gap for b in dae.limits])
    at_zero = Formula(dae.point, gaps)(np.r_[np.zeros(2 * count), sizes])
    points, limits = np.abs(guess), np.zeros(count)
    for k, (j, factor) in boxes(gaps, dae.point[: 2 * count]).items():
        if j < count and np.isfinite(size := abs(at_zero[k] / factor)):
            table = limits if dae.limits[k].when == "always" else points
            table[j] = max(table[j], size)
    return np.where((points == 0) | (limits < _NO_LIMIT * points), np.maximum(points, limits), points)


def corrected_scales(dae: Dae, scale: np.ndarray, peaks: np.ndarray) -> dict[str, float]:
    """New scales by name, if a solution with these `peaks` shows that any was wrong."""
    open_, ratio = unscaled(dae), peaks / scale
    if not open_.any() and ratio.max(initial=0.0) <= _CHOSEN_WRONG:
        return {}
    # Slacks and peaks may drift to any size where nothing presses on them.
    shown = (ratio > _NOISE) & [v.kind in ("state", "control", "algebraic") or v.unscaled for v in dae.variables]
    if (open_ & (ratio > 1)).any():
        shown &= ~(angles(dae) & (ratio > 1))
    wrong = shown & np.where(open_, (ratio > _WRONG) | (ratio < 1 / _WRONG), ratio > _CHOSEN_WRONG)
    changed = wrong | (shown & open_ & wrong.any())
    return {dae.variables[j].name: float(peaks[j]) for j in np.flatnonzero(changed).tolist()}
