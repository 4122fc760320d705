"""Values that repeat every day, laid out over the time that a scenario can ask about."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles.calendar import DAY
from oximal.profiles.clock import Time, is_number
from oximal.profiles.profile import Profile
from oximal.profiles.spans import LONGEST_YEARS
from oximal.scenario.document import Entry

# How far a daily profile reaches beyond the last time that is named, so that any horizon fits.
DAYS_AHEAD = 400
# A profile of a few seconds could not be laid out that far.
_MOST_ROUNDS = 1000

Day = Mapping[int, float]  # the value from each second of the day


def read_day(entry: Entry, unit: str, factor: float | None) -> Day:
    """A table of times of day. With a `factor`, its values are plain numbers to multiply by it."""
    day: dict[int, float] = {}
    for key, each in entry.table().items():
        match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", key.strip())
        second = match and 3600 * int(match[1]) + 60 * int(match[2]) + int(match[3] or 0)
        if second is None or second in day:
            raise DataError(f'{entry.path} has the key {key!r}. Give each time once, from "00:00" to "23:59".')
        day[second] = each.quantity(unit) if factor is None else each.quantity("") * factor
    if not day:
        raise entry.wrong('Give values by time of day, as in { "07:00" = ..., "22:00" = ... }.')
    return dict(sorted(day.items()))


@dataclass(frozen=True)
class Calendar:
    """The `times` that a scenario names, which also tell its kind of clock, and its zone."""

    times: Sequence[Time]
    zone: datetime.tzinfo | None

    def _dates(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        wall = [t.tz_localize(None).normalize() for t in (*self.times, pd.Timestamp.now("UTC")) if not is_number(t)]
        if max(wall).year - min(wall).year > LONGEST_YEARS:
            raise DataError(f"The scenario's times run from {min(wall).year} to {max(wall).year}. Correct them.")
        return min(wall) - pd.Timedelta(days=3), max(wall) + pd.Timedelta(days=DAYS_AHEAD)

    def span(self, profile: Profile) -> tuple[Time, Time]:
        """From when to when to repeat a profile."""
        if is_number(profile.start):
            seconds = [profile.start, *filter(is_number, self.times)]
            short = (profile.end - profile.start) * _MOST_ROUNDS
            return min(seconds), max(seconds) + min(DAYS_AHEAD * DAY, short)
        first, last = self._dates()
        return (first.tz_localize("UTC"), last.tz_localize("UTC")) if profile.start.tz else (first, last)

    def repeat(self, workday: Day, weekend: Day | None) -> pd.Series:
        """A row for each change. A day's last value lasts until the next day's first time."""
        stamps = [time for time in self.times if not is_number(time)]
        if self.times and not stamps:
            if weekend is not None:
                raise DataError("The scenario's times are elapsed time, which has no weekend. Give time stamps.")
            days = np.arange(min(0, *self.times) // DAY - 1, max(self.times) // DAY + DAYS_AHEAD)
            seconds = (days[:, None] * DAY + list(workday)).ravel()
            return pd.Series(np.tile(list(workday.values()), len(days)), index=seconds)
        if self.zone is None and any(stamp.tz for stamp in stamps):
            raise DataError('Times of day need a zone. Put tz = "Europe/Berlin" or the like at the top.')
        dates = pd.date_range(*self._dates())
        parts = []
        for chosen, day in ((dates.day_of_week < 5, workday), (dates.day_of_week >= 5, weekend or workday)):
            index = (dates[chosen].to_numpy()[:, None] + np.array(list(day), "timedelta64[s]")).ravel()
            parts.append(pd.Series(np.tile(list(day.values()), chosen.sum()), index=index))
        series = pd.concat(parts).sort_index()
        return series if self.zone is None else self._localized(series)

    def _localized(self, series: pd.Series) -> pd.Series:
        # A change in a skipped hour comes when the clocks jump, and one in a repeated hour the first time round.
        passes = [
            series.index.tz_localize(self.zone, ambiguous=np.full(len(series), summer), nonexistent="shift_forward")
            for summer in (True, False)
        ]
        series = series.set_axis(passes[0].where(passes[0] <= passes[1], passes[1])).sort_index(kind="stable")
        return series[~series.index.duplicated(keep="last")]
