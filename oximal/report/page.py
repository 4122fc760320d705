"""The report: one HTML page that needs nothing else."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

from oximal.files import write_atomically
from oximal.records.plan import PlanRecord
from oximal.records.record import Record, details
from oximal.records.run import RunRecord
from oximal.records.schedule.actions import in_words
from oximal.report import facts
from oximal.report.figures import new_figure, svg_address
from oximal.report.markup import circuit_image, render
from oximal.report.panels import Panel, default_panels
from oximal.report.plots import Events, averaging, draw_panel, replan_events
from oximal.report.replan_log import replan_log
from oximal.report.style import MUTED
from oximal.report.timeline import Timeline

_CAPTIONS = {
    "power": "Generation, discharge and import are stacked above zero; loads, charging and export below.",
    "setpoints": "What devices did, against what the latest plan expected of them.",
    "prices": "A bus's marginal price is what one more kilowatt-hour drawn there would cost.",
    "duty": "Each converter's switched voltage, averaged, as a share of its full voltage.",
}
# Each chart is drawn twice, because one scaled down to a phone could not be read: inches across, and ticks.
_SIZES = {"wide": (9.4, 10), "narrow": (3.7, 5)}


def write_report(result: Record, path: str | os.PathLike[str]) -> None:
    """Write the page for a plan or a run, atomically."""
    own = details(result)
    timeline, events = (
        Timeline(own.clock, own.nodes[0], own.nodes[-1]),
        replan_events(result),
    )
    page = render(
        "page.html.j2",
        kind="Plan" if isinstance(result, PlanRecord) else "Run",
        span=facts.span(result),
        verdict=facts.verdict(result),
        notes=result.notes,
        **facts.totals(result),
        schedule=in_words(result, facts.MOST_ACTIONS),
        circuit=circuit_image(own.outline.roles, own.outline.links),
        charts=[_chart(panel, timeline, () if k else events) for k, panel in enumerate(default_panels(result))],
        binding=facts.binding(result) if isinstance(result, PlanRecord) else None,
        findings=facts.findings(result),
        solver=_solver(result) if isinstance(result, PlanRecord) else "",
        replans=replan_log(result) if isinstance(result, RunRecord) else None,
    )
    write_atomically(path, page.encode("utf-8", "replace"))


def _chart(panel: Panel, timeline: Timeline, events: Sequence[Events]) -> dict[str, Any]:
    images = {}
    for name, (width, ticks) in _SIZES.items():
        height = (3.1 if panel.key == "power" else 2.2) * (1.0 if name == "wide" else 0.88)
        figure = new_figure(width, height, shown=False)
        # Fixed margins, so that the charts' time axes line up down the page.
        left, right, bottom, top = 0.66, 0.24, 0.46, 0.1
        axes = figure.add_axes((left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height))
        timeline.mark(axes, ticks)
        draw_panel(axes, panel, timeline, events)
        axes.set_xlabel(timeline.label, color=MUTED, fontsize=8, parse_math=False)
        images[name] = svg_address(figure)
    marginal = any(trace.stroke == "thin" for trace in panel.traces)
    caption = "" if panel.key == "prices" and not marginal else _CAPTIONS.get(panel.key, "")
    return {
        "key": panel.key,
        "title": panel.title,
        "caption": f"{caption} Shown as {averaging(panel)}." if panel.averaged else caption,
        "legend": [*(trace for trace in panel.traces if trace.label), *events],
        **images,
    }


def _solver(plan: PlanRecord) -> str:
    text = f"Solved on {len(details(plan).nodes) - 1:,} elements in {plan.iterations:,} iterations."
    if plan.objective_error > 0:
        text += f" The mesh keeps the objective about {plan.objective_error:.2g} from the continuous optimum."
    if math.inf > plan.gap > 1e-4 * abs(plan.objective) + 1e-9:
        text += f" Other on/off or direction choices could lower the objective by at most {plan.gap:.3g}."
    return text
