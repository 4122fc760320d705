"""The best forecast of each input: the scenario's data and feeds, under the site's history, under what was posted."""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from oximal.errors import DataError, OximalError
from oximal.live.site import Site
from oximal.live.store import SLOT, Store
from oximal.profiles.calendar import DAY
from oximal.profiles.feeds.feed import Feed
from oximal.profiles.profile import Profile, on_clock
from oximal.profiles.sampling import values_at
from oximal.profiles.spans import check_covers, continued, overlay, part_of

log = logging.getLogger(__name__)
HISTORY_DAYS = 6
# A posted forecast is kept for so far ahead.
_AHEAD = 31 * DAY


class Forecasts:
    """`refresh` may take as long as a feed does. The other methods never wait for one, and any thread may call them."""

    def __init__(self, site: Site, store: Store) -> None:
        self._site, self._store = site, store
        self._own: dict[str, Profile] = {}
        self._fed: set[str] = set()
        self.faults = dict.fromkeys(site.origins.inputs, "It has not been read yet.")
        self._posted = {
            name: self._unpacked(saved) for name in site.dae.profiles() if (saved := store.kept(f"forecast {name}"))
        }

    def refresh(self, now: float, *, fetching: bool = True) -> bool:
        """Read the scenario's data again, asking the feeds whose turn it is. Returns whether any has changed."""
        site, used, changed = self._site, list[Feed](), False

        def fetch(named: Feed, first: pd.Timestamp, last: pd.Timestamp) -> Profile:
            feed = site.feeds[named.key]
            used.append(feed)
            before = feed.standing
            if fetching and not feed.refresh(first, last, now) and feed.standing != before:
                log.warning("The feed %s failed. %s", feed.name, feed.standing.error)
            if feed.profile is None:
                raise DataError(f"The feed {feed.name} has given nothing yet. {feed.standing.error}")
            return feed.profile

        reader = site.origins.profiles.again(site.stamp(now // 60 * 60), fetch)
        for name, (entry, unit) in site.origins.inputs.items():
            used.clear()
            try:
                profile = on_clock(site.dae.input(name).accept(reader.value(entry, unit)), site.clock)
            except OximalError as error:
                self.faults = self.faults | {name: str(error)}
            else:
                old, self._own = self._own.get(name), self._own | {name: self._near(profile, now)}
                changed |= old is None or _differ(old, self._own[name], now, now + site.horizon)
                self.faults = {other: fault for other, fault in self.faults.items() if other != name}
            self._fed |= {name} if used else set()
        return changed

    def _near(self, profile: Profile, now: float) -> Profile:
        """The part that the coming replans can need; of data that has ended, its last day."""
        if profile.endless:
            return profile
        first, last = profile.knots[[0, -1]]
        start, end = max(first, min(now, last) - 2 * DAY), min(last, max(now, first) + self._site.horizon + DAY)
        return on_clock(part_of(profile, start, end), self._site.clock)

    def post(self, profiles: Mapping[str, Profile], now: float) -> None:
        """Lay forecasts over the earlier ones. They are on the disk before this returns."""
        merged = {}
        for name, profile in profiles.items():
            profile = on_clock(profile, self._site.clock)
            merged[name] = overlay(self._posted.get(name, profile), profile, now - DAY, now + _AHEAD)
        self._store.keep({f"forecast {name}": _packed(profile) for name, profile in merged.items()}, synced=True)
        self._posted = self._posted | merged

    def _unpacked(self, saved: str) -> Profile:
        knots, values = (np.array(part, float) for part in json.loads(saved))
        return Profile(knots, values[:, None], self._site.clock)

    def at(self, now: float) -> dict[str, Profile]:
        """The forecasts for a replan. Raises DataError if a feed has nothing, for which only zero would stand in."""
        last, found = now + self._site.horizon + SLOT, dict(self._own)
        layers = {
            name: self._from_history(name, now, last) for name in self._site.live.history if name not in self._fed
        }
        for name, layer in [*layers.items(), *self._posted.items()]:
            if layer is not None:
                found[name] = overlay(found.get(name, layer), layer, min(now - DAY, layer.knots[-1]), last)
        for name in self._fed:
            if name not in found:
                raise DataError(f"There is no forecast of {name}. {self.faults.get(name, '')}")
            if found[name].knots[-1] < last:  # as tomorrow's prices are unknown until midday
                found[name] = continued(found[name], DAY, now, last)
            check_covers(name, found[name], now, last)
        return found

    def _from_history(self, name: str, now: float, last: float) -> Profile | None:
        """The mean of the same quarter-hour on the wall clock over the last days; NaN where none was measured."""
        clock, current = self._site.clock, now // SLOT * SLOT
        past = pd.Series(self._store.means(now - HISTORY_DAYS * DAY, name).get(("measured", name), {}), dtype=float)
        if (past := past[past.index < current]).empty:
            return None

        def minutes(seconds: Any) -> Any:
            index = clock.index(np.asarray(seconds, float))
            return index.hour * 60 + index.minute

        knots = np.arange(current, last + SLOT, SLOT)
        values = past.groupby(minutes(past.index)).mean().reindex(minutes(knots[:-1])).to_numpy()
        return None if np.isnan(values).all() else Profile(knots, values[:, None].copy(), clock)


def _packed(profile: Profile) -> str:
    return json.dumps([profile.knots.tolist(), [None if np.isnan(v) else v for v in profile.values[:, 0].tolist()]])


def _differ(old: Profile, new: Profile, first: float, last: float) -> bool:
    """Whether a replan over this span would see other data."""
    if old.endless or new.endless:
        return False
    times = np.arange(first, last, SLOT / 3)
    seen = [np.where((times >= p.knots[0]) & (times < p.knots[-1]), values_at(p, times), np.nan) for p in (old, new)]
    return not np.allclose(seen[0], seen[1], rtol=1e-9, atol=0, equal_nan=True)
