"""savings: what each variant of a site saves against the first."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from oximal import errors
from oximal.circuits.arguments import number
from oximal.circuits.field_units import unit_of
from oximal.circuits.microgrid import Microgrid
from oximal.errors import ModelError, SolverError, suggest
from oximal.problems.constraints import Constraint, formulate
from oximal.problems.objectives import Objective
from oximal.profiles.clock import Duration, Time, is_number
from oximal.profiles.spans import check_covers, common_span
from oximal.records import wording
from oximal.records.outline import outline
from oximal.records.savings import Study
from oximal.records.summary import falls_short
from oximal.results.savings import Savings, savings_of
from oximal.solving.free_end import Free
from oximal.solving.settings import read_settings
from oximal.studies.savings.operation import CONTROLS, Operation
from oximal.studies.savings.variants import Site, check_varied
from oximal.studies.sweeps.cases import Case, read_cases
from oximal.studies.sweeps.sweep import sweep
from oximal.units import show

YEAR = 365 * 86400.0
_FIGURES = ["cost", "bill", "wear", "self_sufficiency", "cycles", "imported", "exported", "unserved"]
_HOW = {
    "foresight": "Each variant is planned with perfect foresight of load, sun and prices. No controller does better, "
    "so its saving is an upper bound. The self-consumption rule, or replans on forecasts, show what to expect.",
    "rule": "Each variant follows the self-consumption rule: storage takes any surplus and covers any shortfall.",
    "replans": "Each variant is replanned on forecasts as time passes, and meets the data as it really was.",
}
# Energy taken from storage for good is noted above this share of what is consumed.
_NOTED_DRAW = 0.01


def savings(
    grid: Microgrid,
    objective: Objective,
    vary: Mapping[str, Any],
    *,
    constraints: Constraint | Iterable[Constraint] | None = (),
    start: Time = None,
    end: Time = None,
    step: Duration = None,
    control: Literal["foresight", "rule", "replans"] = "foresight",
    purchase: float | Sequence[float] | Mapping[str, float] | None = None,
    every: Duration = None,
    planner: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    time_limit: Duration = None,
    options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Savings:
    """A DataFrame with a row for each variant of a site, and what it saves against the first.

        saving = cost of the first − cost        payback_years = purchase / (bill_saving a year)

    The other columns are the varied values, `cost` (the `bill` and `wear`), `self_sufficiency`, `cycles` (energy
    discharged over capacity), `imported`, `exported`, `unserved` and `error`. Payback leaves out wear, which is
    the purchase price spread over the device's life. It also leaves out interest and changes in prices.

    Args:
        vary: values by name, such as {"battery.capacity": [0, 5 * kWh]}; several names give every combination. A
            capacity, rating or power_max of 0 removes the device and the conditions on it. Values in a dict are
            shown by their keys.
        start, end, step, tolerance, time_limit, options: as for `plan`.
        control: "foresight" plans all the time at once, and gives an upper bound. "rule" simulates
            `SelfConsumption`. "replans" simulates a `Planner`.
        purchase: money for each SI unit of the first varied value, or of several by name; or each variant's price.
        every, planner: for "replans", their period and the `Planner`'s own arguments. By default it looks a day
            ahead, knows the prices, and expects load and sun to be as yesterday's.
        workers, progress: as for `sweep`.

    Raises:
        ModelError, DataError: before any solve, for input that cannot be used.
        InfeasibleError, SolverError: if no variant has a result. Otherwise one without has its reason in `error`.
    """
    if control not in CONTROLS:
        raise ModelError(f"control is {control!r}. {suggest(control, CONTROLS)}")
    listed = list(constraints) if isinstance(constraints, Iterable) else [] if constraints is None else [constraints]
    profiles = formulate(grid, objective, listed).dae.profiles()
    check_varied(grid, vary)
    read_settings(options, time_limit)
    if isinstance(end, Free):
        raise ModelError("Variants are compared over the same time, so the end cannot be free. Give a time.")
    cases = read_cases(vary)
    prices = None if purchase is None else _purchases(purchase, cases)
    # Every variant gets the same span, though one may lack the profile that sets it.
    clock, profiles, first, last = common_span(profiles, start, end)
    for name, profile in profiles.items():
        check_covers(name, profile, first, last)
    solving = {"tolerance": tolerance, "time_limit": time_limit, "options": options}
    operation = Operation(
        Site(grid, objective, listed), control, clock.time(first), clock.time(last), step, every, solving, planner or {}
    )
    for case in cases:
        operation.check(case.arguments)

    found = sweep(operation, [case.arguments for case in cases], workers=workers, progress=progress)
    if found["error"].notna().all():
        kind, _, message = found["error"][0].partition(": ")
        raise getattr(errors, kind, SolverError)(f"No variant has a result. For the first: {message}")
    table = pd.DataFrame([case.shown for case in cases]).join(found[_FIGURES])
    table.insert(len(vary) + 1, "saving", table["cost"][0] - table["cost"])
    table.insert(len(vary) + 3, "bill_saving", table["bill"][0] - table["bill"])
    if prices is not None:
        table["purchase"], yearly = prices - prices[0], table["bill_saving"] * YEAR / (last - first)
        table["payback_years"] = (table["purchase"] / yearly).mask(yearly <= 0, np.inf).where(table["purchase"] > 0)
    table["error"] = found["error"]

    units = {name: unit_of(type(grid[name.rpartition(".")[0]]), name.rpartition(".")[2]) or "" for name in vary}
    labels = tuple(_label(case, units) for case in cases)
    notes = (_HOW[control], *_notes(found, labels, last - first, prices is not None))
    files = ((name, wording.brief(files)) for name, files in outline(grid).sources.items())
    facts = (*found["ratings"].dropna().iloc[-1], *files)
    return savings_of(
        table, Study(labels, units, _by_month(found), wording.span(clock, first, last), grid.currency, notes, facts)
    )


def _label(case: Case, units: Mapping[str, str]) -> str:
    def shown(name: str, value: Any) -> str:
        if value is not case.arguments[name] or not is_number(value):
            return str(value) if isinstance(value, str | bool | int | None) else type(value).__name__
        return show(value, units[name]) if value else "none"

    return ", ".join(shown(name, value) for name, value in case.shown.items())


def _purchases(purchase: Any, cases: Sequence[Case]) -> np.ndarray:
    """What each variant costs to buy."""
    names = list(cases[0].arguments)
    if is_number(purchase) or isinstance(purchase, Mapping):
        total = np.zeros(len(cases))
        for name, price in (purchase if isinstance(purchase, Mapping) else {names[0]: purchase}).items():
            if name not in names:
                raise ModelError(f"purchase names {name!r}, which is not varied. {suggest(name, names)}")
            sizes = [number(f"With a price for each unit, {name}", case.arguments[name]) for case in cases]
            total += number("purchase", price, least=0) * np.array(sizes)
        return total
    if isinstance(purchase, str) or not isinstance(purchase, Iterable) or len(prices := list(purchase)) != len(cases):
        raise ModelError(
            f"purchase is {purchase!r}. Give a price for each unit, or one for each of {len(cases)} variants."
        )
    return np.array([number("A purchase price", price, least=0) for price in prices])


def _by_month(found: pd.DataFrame) -> pd.DataFrame:
    months = pd.concat(found["months"].dropna().to_dict(), names=["variant"]).reset_index()
    first = months[months["variant"] == 0].set_index("month")["cost"]
    months["saving"] = months["month"].map(first) - months["cost"]
    months["self_sufficiency"] = (1 - months["imported"] / months["consumed"]).clip(lower=0).fillna(1.0)
    return months[["variant", "month", "cost", "bill", "saving", "self_sufficiency"]]


def _notes(found: pd.DataFrame, labels: Sequence[str], seconds: float, priced: bool) -> Iterator[str]:
    if seconds < 0.95 * YEAR:
        scaled = " The years to pay back take them as typical of the year." * priced
        yield f"The figures are for {wording.length(seconds)} only, and seasons differ. Use a year of data.{scaled}"
    if priced:
        yield "Payback is the purchase over what comes off the bill in a year, without interest, ageing or new prices."
    if (found["drawn"].abs() > _NOTED_DRAW * found["consumed"]).any():
        drawn = found["drawn"][found["drawn"].abs().idxmax()]
        side, effect = ("less", "flatters") if drawn > 0 else ("more", "understates")
        yield f"Storage ends with up to {show(abs(drawn), 'J')} {side} than it began with, which {effect} the saving."
    remarks: dict[str, list[str]] = {}
    for label, (_, row) in zip(labels, found.iterrows(), strict=True):
        own = row["notes"] if pd.isna(row["error"]) else [f"There is no result. {row['error'].partition(': ')[2]}"]
        if falls_short(row["unserved"], row["consumed"]):
            own = [*own, f"{show(row['unserved'], 'J')} of demand goes unserved."]
        for remark in own:
            remarks.setdefault(remark, []).append(label)
    for remark, where in remarks.items():
        yield remark if len(where) == len(labels) else f"With {wording.brief(where)}: {remark}"
