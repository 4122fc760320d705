"""Feeds as a scenario names them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from oximal.profiles.feeds.feed import Feed
from oximal.profiles.feeds.providers import PROVIDERS
from oximal.profiles.profile import Profile
from oximal.scenario.document import Entry

KEYS: tuple[str, ...] = (
    "url",
    "timeout",
    "start",
    "end",
    *dict.fromkeys(key for each in PROVIDERS.values() for key in each.options),
)
_UNITS = {"rating": "W", "losses": "fraction", "tilt": "", "azimuth": ""}

# Gives a feed's data for a span; None to have zero stand in for it.
Fetch = Callable[[Feed, pd.Timestamp, pd.Timestamp], Profile | None]


def read_feed_entry(entry: Entry, cache: Path) -> Feed:
    keys = entry.table()
    options: dict[str, Any] = {
        key: each.quantity(_UNITS[key]) if key in _UNITS else each.value
        for key, each in keys.items()
        if key in KEYS[4:]
    }
    name, url = keys["feed"].choice(PROVIDERS), keys["url"].text() if "url" in keys else None
    timeout = keys["timeout"].duration() if "timeout" in keys else 20.0
    with entry.blamed():
        return Feed(name, options, url, timeout, cache)
