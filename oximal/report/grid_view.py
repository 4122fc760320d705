"""How a grid appears in a notebook."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from oximal.report.markup import circuit_image, render


def grid_html(
    kinds: Mapping[str, str], quantities: Iterable[str], roles: Mapping[str, str], links: Sequence[tuple[str, str]]
) -> str:
    """The diagram, and a folded table of the components with their kinds and the quantities that each gives."""
    gives: dict[str, list[str]] = {}
    for name in quantities:
        owner, _, quantity = name.rpartition(".")
        gives.setdefault(owner, []).append(quantity)
    rows = [(name, kind, ", ".join(gives.get(name, ()))) for name, kind in kinds.items()]
    return render("grid.html.j2", circuit=circuit_image(roles, links), rows=rows)
