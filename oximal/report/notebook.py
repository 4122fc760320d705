"""How plans and runs appear in a notebook."""

from __future__ import annotations

from oximal.records.record import Record
from oximal.report import facts
from oximal.report.markup import render


def result_html(result: Record) -> str:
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
