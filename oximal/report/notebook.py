"""How grids, plans and runs appear in a notebook."""

from __future__ import annotations

from oximal.circuits.microgrid import Microgrid
from oximal.report import facts
from oximal.report.markup import circuit_image, render
from oximal.results.result import Result


def grid_html(grid: Microgrid) -> str:
    """The diagram, and a folded table of the components with the quantities that each gives."""
    gives: dict[str, list[str]] = {}
    for name in grid.quantities:
        owner, _, quantity = name.rpartition(".")
        gives.setdefault(owner, []).append(quantity)
    rows = [(c.name, type(c).__name__, ", ".join(gives.get(c.name, ()))) for c in grid]
    return render("grid.html.j2", circuit=circuit_image(grid._dae.roles, grid._links), rows=rows)


def result_html(result: Result) -> str:
    """The headline figures and notes, with the totals and the names of the trajectories folded below."""
    return render(
        "result.html.j2",
        kind=type(result).__name__,
        span=facts.span(result),
        verdict=facts.verdict(result),
        notes=result.notes,
        names=list(result),
        **facts.totals(result),
    )
