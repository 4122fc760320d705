"""A bill worked out from metered powers with pandas alone."""

import numpy as np
import pandas as pd


def interval_of(times, length):
    """A label for each time. Short intervals are the same in UTC; long ones go by the wall clock."""
    if length is None:
        return np.zeros(len(times))
    if pd.Timedelta(str(length)) <= pd.Timedelta("1h"):
        return (times.tz_convert("UTC") if times.tz else times).floor(length)
    return times.tz_localize(None).floor(length)


def bill(watts, seconds, buy, sell, netting=None, tiers=(), billed=0.0, billing_period=None, **demand):
    """For a Series of net imports in steps of so many seconds, under a GridTie's arguments."""
    times = watts.index
    table = pd.DataFrame({"net": watts * seconds, "gross": watts.clip(lower=0), "buy": buy, "sell": sell}, times)
    table["period"] = pd.factorize(interval_of(times, billing_period))[0]
    rows = table.groupby(times if netting is None else interval_of(times, netting))
    netted = rows.agg({"net": "sum", "buy": "mean", "sell": "mean", "period": "first"})
    total = (netted.net * netted.buy.where(netted.net > 0, netted.sell)).sum()
    for period, used in netted.net.clip(lower=0).groupby(netted.period).sum().items():
        before = billed * (period == 0)
        total += sum(price * (max(before + used - level, 0) - max(before - level, 0)) for level, price in tiers)
    table["gross"] *= demand.get("demand_window", 1)
    length = demand.get("demand_interval")
    means = table.groupby(times if length is None else interval_of(times, length)).agg(
        {"gross": "mean", "period": "first"}
    )
    for period, peak in means.gross.groupby(means.period).max().items():
        total += demand.get("demand_charge", 0) * max(peak - demand.get("peak_paid", 0) * (period == 0), 0)
    return total + demand.get("standing_charge", 0) * seconds * len(times)
