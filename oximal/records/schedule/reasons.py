"""Why a device does what it does, from the result's own prices and binding limits. Prices are for a kWh."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from oximal.records.schedule.figures import Figures, Stretch
from oximal.units import kWh, show

_UNPRICED = "as the objective asks"


def _price(value: float, other: float = np.inf) -> str:
    """Two decimals, or three where those would not tell it from the `other` or from zero."""
    value, other = value * kWh, other * kWh
    digits = 3 if abs(value - other) < 0.01 or 0.0005 <= abs(value) < 0.02 else 2
    return f"{round(value, digits) + 0.0:.{digits}f}"


def _held_back(figures: Figures, stretch: Stretch, delivers: bool) -> str:
    """The limit of the grid, or the billed peak, that a stretch keeps; "" if there is none."""
    for limit in figures.grid_limits(stretch):
        if not limit.endswith("export_max" if delivers else "import_max"):
            return f"to keep to {limit}"
    for tie in figures.ties if delivers else ():
        if f"{tie}.peak" in figures.result:
            peak = figures.means(f"{tie}.peak")
            if stretch.mean((figures.means(f"{tie}.imported") >= 0.99 * peak) & (peak > 0)) >= 0.5:
                return f"to hold the billed peak at {show(stretch.mean(peak), 'W')}"
    return ""


@dataclass
class _Trades:
    """What became of the energy that one stretch charged: for each later stretch, joules and their two prices."""

    joules: dict[int, float] = field(default_factory=dict)
    paid: float = 0.0
    earned: float = 0.0


def _trades(figures: Figures, stretches: Sequence[Stretch], worth: np.ndarray) -> list[_Trades]:
    """Pairs each joule that is discharged with the last one charged. In a least-cost plan each such pair pays."""
    name = f"{stretches[0].device}.energy"
    stored = figures.result[name].values if name in figures.result else None
    change = np.ones(len(worth)) if stored is None else np.abs(stored[:, -1] - stored[:, 0])
    trades, stack = [_Trades() for _ in stretches], []
    for k, stretch in enumerate(stretches):
        for i in stretch.first + np.flatnonzero(stretch.energy):
            amount = stretch.energy[i - stretch.first] if stored is None else change[i]
            if stretch.action == "charges":
                stack.append((k, worth[i], amount))
                continue
            while stack and amount > 0:
                source, paid, held = stack.pop()
                part, trade = min(held, amount), trades[source]
                trade.joules[k] = trade.joules.get(k, 0.0) + part
                trade.paid, trade.earned, amount = (
                    trade.paid + part * paid,
                    trade.earned + part * worth[i],
                    amount - part,
                )
                stack += [(source, paid, held - part)] * bool(held > part)
    return trades


def of_storage(figures: Figures, stretches: Sequence[Stretch]) -> Iterator[str]:
    device = stretches[0].device
    worth, goals = figures.worth(device, figures.means(f"{device}.power")), figures.goals(device)
    trades = _trades(figures, stretches, np.zeros(len(figures.widths)) if worth is None else worth)
    since = "since " * figures.planned
    for stretch, trade in zip(stretches, trades, strict=True):
        charging, used = stretch.action == "charges", sum(trade.joules.values())
        limit, now = _held_back(figures, stretch, not charging), 0.0 if worth is None else stretch.mean(worth)
        goal = next(((node, name) for node, name in goals if node >= stretch.last), None)
        if not charging:
            reason = limit or (
                _unpriced(figures, charging) if worth is None else f"{since}{_use(figures, stretch, now)}"
            )
        elif used > 0.5 * stretch.energy.sum() and worth is not None:
            reason = _for_later(figures, stretch, trade, stretches[max(trade.joules, key=trade.joules.__getitem__)])
        elif goal and f"{device}.soc" in figures.result:
            reason = f"to have {figures.at(f'{device}.soc', goal[0]):.0%} at {figures.tell(goal[0], stretch.first)}"
            reason += "" if worth is None else f", with power at {_price(now)}"
        else:
            reason = limit or (
                _unpriced(figures, charging) if worth is None else f"{since}power costs {_price(now)} now"
            )
        yield reason + _ending(figures, stretch)


def _unpriced(figures: Figures, charging: bool) -> str:
    return _UNPRICED if figures.planned else "takes a surplus" if charging else "covers a shortfall"


def _use(figures: Figures, stretch: Stretch, worth: float) -> str:
    if len(figures.ties) == 1:
        exported, power = figures.means(f"{figures.ties[0]}.exported"), figures.means(f"{stretch.device}.power")
        if stretch.mean(np.minimum(exported / np.maximum(power, 1e-9), 1)) > 0.5:
            return f"it is mostly sold, and worth {_price(worth)}"
    return f"it replaces power at {_price(worth)}"


def _for_later(figures: Figures, stretch: Stretch, trade: _Trades, use: Stretch) -> str:
    used, when = sum(trade.joules.values()), figures.tell(use.first, stretch.first)
    paid, earned = trade.paid / used, trade.earned / used
    if limit := _held_back(figures, use, True):
        return f"{limit} from {when}, with power at {_price(paid)}"
    since = "since " * bool(figures.planned and earned > paid)
    return f"{since}power at {_price(paid, earned)} now replaces power at {_price(earned, paid)} from {when}"


def _ending(figures: Figures, stretch: Stretch) -> str:
    """The limit of charge at which a stretch stops, if it does."""
    soc, limit = (f"{stretch.device}.soc{end}" for end in ("", "_max" if stretch.action == "charges" else "_min"))
    if (
        limit not in figures.result
        or abs((level := figures.at(soc, stretch.last)) - figures.at(limit, stretch.last)) > 1e-3
    ):
        return ""
    return "; until full" if level > 0.999 else "; until empty" if level < 0.001 else f"; until {level:.0%}"


def of_source(figures: Figures, stretches: Sequence[Stretch]) -> Iterator[str]:
    device = stretches[0].device
    worth = figures.worth(device, figures.means(f"{device}.power"))
    own = f"{device}.cost"
    for stretch in stretches:
        if stretch.action == "is curtailed":
            yield _curtailment(figures, stretch)
        elif limit := _held_back(figures, stretch, True):
            yield limit
        elif worth is None:
            yield _UNPRICED if figures.planned else "covers demand"
        elif (
            own in figures.result and (cost := stretch.mean(figures.means(own))) < (price := stretch.mean(worth)) * 0.99
        ):
            yield f"since its power at {_price(cost, price)} replaces power at {_price(price, cost)}"
        else:
            yield f"to cover demand, with power worth {_price(stretch.mean(worth))}"


def _curtailment(figures: Figures, stretch: Stretch) -> str:
    unused = f"{show(stretch.energy.sum(), 'J')} unused"
    if limit := _held_back(figures, stretch, False):
        return f"{limit}; {unused}"
    if len(figures.ties) == 1:
        buy, sell = (stretch.mean(figures.means(f"{figures.ties[0]}.{name}")) for name in ("buy", "sell"))
        if buy < 0:
            return f"since buying pays {_price(-buy)}; {unused}"
        if sell < 0:
            return f"since selling would cost {_price(-sell)}; {unused}"
    return f"since nothing can use more; {unused}"


def of_load(figures: Figures, stretches: Sequence[Stretch]) -> Iterator[str]:
    device = stretches[0].device
    worth, goals = figures.worth(device, -figures.means(f"{device}.power")), figures.goals(device)
    prices = figures.means(f"{figures.ties[0]}.buy") if len(figures.ties) == 1 else worth
    usual = 0.0 if prices is None else prices @ figures.widths / figures.widths.sum()
    for stretch in stretches:
        goal = next((node for node, limit in goals if node >= stretch.last and ".temperature" not in limit), None)
        due = "" if goal is None else f"by {figures.tell(goal, stretch.first)}"
        sides = (f"{device}.temperature_{side}" for side in ("min", "max"))
        kept = next(
            (limit for limit in sides if figures.binds(limit)[max(stretch.first - 1, 0) : stretch.first + 1].any()), ""
        )
        if stretch.action == "sheds":
            yield _shedding(figures, stretch)
        elif worth is not None and (now := stretch.mean(worth)) < usual - 0.005 / kWh and not kept:
            since = "since " * figures.planned
            yield (
                f"{since}power costs {_price(now, usual)} now, and {_price(usual, now)} on average"
                + f"; due {due}" * bool(due)
            )
        else:
            need = f"to keep to {kept}" if kept else f"to finish {due}" if due else "to meet its need"
            yield need + ("" if worth is None else f", with power at {_price(stretch.mean(worth))}")


def _shedding(figures: Figures, stretch: Stretch) -> str:
    unserved, name = f"{show(stretch.energy.sum(), 'J')} unserved", f"{stretch.device}.shed_cost"
    if limit := _held_back(figures, stretch, True):
        return f"{limit}; {unserved}"
    if name in figures.result and figures.marginal(stretch.device) is not None:
        return f"since no power is to be had under its {_price(stretch.mean(figures.means(name)))}; {unserved}"
    return f"since supply falls short; {unserved}"


def of_rest(figures: Figures, device: str) -> str:
    """Why a device does nothing at all."""
    if figures.roles[device] == "storage" and figures.planned and figures.marginal(device) is not None:
        return "since no difference in price pays for using it"
    return "since it is not needed"
