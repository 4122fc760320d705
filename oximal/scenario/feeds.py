"""Feeds as a scenario names them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from oximal.profiles.feeds.feed import Feed
from oximal.profiles.feeds.providers import PROVIDERS
from oximal.profiles.feeds.web import TIMEOUT
from oximal.profiles.profile import Profile
from oximal.scenario.document import Entry

KEYS: tuple[str, ...] = (
    "url",
    "timeout",
    "start",
    "end",
    *dict.fromkeys(key for each in PROVIDERS.values() for key in each.options),
)
ARRAY_UNITS = {"rating": "W", "losses": "fraction", "temperature_coefficient": "fraction/K", "tilt": "", "azimuth": ""}

# Gives a feed's data for a span; None to have zero stand in for it.
Fetch = Callable[[Feed, pd.Timestamp, pd.Timestamp], Profile | None]


def array_option(key: str, entry: Entry) -> float:
    """A number that describes a PV array, for a feed as for a weather file."""
    if not ARRAY_UNITS[key] and isinstance(entry.value, str):
        entry = Entry(entry.value.removesuffix("°").removesuffix("deg"), entry.path)
    return entry.quantity(ARRAY_UNITS[key])


def read_feed_entry(entry: Entry, cache: Path) -> Feed:
    keys = entry.table()
    options: dict[str, Any] = {
        key: array_option(key, each) if key in ARRAY_UNITS else each.value
        for key, each in keys.items()
        if key in KEYS[4:]
    }
    name, url = keys["feed"].choice(PROVIDERS), keys["url"].text() if "url" in keys else None
    timeout = keys["timeout"].duration() if "timeout" in keys else TIMEOUT
    with entry.blamed():
        return Feed(name, options, url, timeout, cache)
