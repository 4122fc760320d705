"""The service's memory: one SQLite file of bounded size."""

from __future__ import annotations

import contextlib
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from oximal.errors import DataError

FORMAT = 1
SLOT = 900
_APPLICATION = 0x4F58494D
# Single values are kept for two days, means over a slot and savings for 400, and none beyond so many rows.
_SAMPLE_SECONDS, _MEAN_SECONDS = 2 * 86400, 400 * 86400
MOST_SAMPLES, _MOST_REPLANS = 300_000, 1000
_SCHEMA = f"""
BEGIN;
CREATE TABLE kept (key TEXT PRIMARY KEY, value);
CREATE TABLE samples (time REAL, kind TEXT, name TEXT, value REAL);
CREATE INDEX samples_by_time ON samples (time);
CREATE TABLE latest (name TEXT PRIMARY KEY, time REAL, value REAL);
CREATE TABLE means (
    slot INTEGER, kind TEXT, name TEXT, total REAL, seconds REAL, PRIMARY KEY (slot, kind, name)
) WITHOUT ROWID;
CREATE TABLE replans (time REAL, reason TEXT, status TEXT, seconds REAL, message TEXT);
CREATE TABLE savings (start REAL PRIMARY KEY, end REAL, saving REAL);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class StoreError(DataError):
    """The state could not be read or written, as on a full disk."""


class Store:
    """For any thread. Times are seconds since 1970. A `kind` is measured, commanded, planned or assumed."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        try:
            self._db = sqlite3.connect(path, timeout=0, check_same_thread=False)
            # The lock is held until this process ends, however it ends, so that two services never share a site.
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            application, version = (
                self._db.execute(f"PRAGMA {p}").fetchone()[0] for p in ("application_id", "user_version")
            )
            empty = not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
            if not empty and application != _APPLICATION:
                raise sqlite3.DatabaseError("it belongs to another program")
            if version > FORMAT:
                raise DataError(
                    f"{path} has format version {version}, and this Oximal reads up to {FORMAT}. Upgrade Oximal."
                )
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;" + _SCHEMA * empty)
            self._db.executescript("BEGIN EXCLUSIVE; COMMIT;")
        except sqlite3.Error as error:
            if "locked" in str(error):
                raise DataError(
                    f"Another service is using {path}. Stop it, or give this one another --state."
                ) from None
            raise DataError(
                f"Cannot use {path}: {error}. Move it away to start afresh, or give another --state."
            ) from None

    @contextlib.contextmanager
    def _transaction(self, synced: bool = False) -> Iterator[sqlite3.Connection]:
        """Any transaction outlasts a crash of the service. One that is `synced` outlasts a power cut too."""
        try:
            with self._lock:
                self._db.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
                with self._db:
                    yield self._db
        except sqlite3.Error as error:
            raise StoreError(f"Cannot use {self._path.name}: {error}. Check that its disk has room.") from None

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._transaction() as db:
            return db.execute(query, values).fetchall()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def keep(self, values: Mapping[str, str | bytes], *, synced: bool = False) -> None:
        with self._transaction(synced) as db:
            db.executemany("REPLACE INTO kept VALUES (?, ?)", values.items())

    def kept(self, key: str) -> Any:
        return next((value for (value,) in self._rows("SELECT value FROM kept WHERE key = ?", key)), None)

    def add_readings(self, time: float, values: Mapping[str, float], *, synced: bool) -> None:
        with self._transaction(synced) as db:
            db.executemany(
                "INSERT INTO samples VALUES (?, 'measured', ?, ?)", ((time, *item) for item in values.items())
            )
            db.executemany(
                "REPLACE INTO latest VALUES (?, ?, ?)", ((name, time, value) for name, value in values.items())
            )

    def add_commands(self, time: float, values: Mapping[str, float]) -> None:
        with self._transaction() as db:
            db.executemany(
                "INSERT INTO samples VALUES (?, 'commanded', ?, ?)", ((time, *item) for item in values.items())
            )

    def latest(self) -> dict[str, tuple[float, float]]:
        return {name: (time, value) for name, time, value in self._rows("SELECT * FROM latest")}

    def samples(self, since: float, most: int) -> list[tuple[float, str, str, float]]:
        """The newest so many, oldest first."""
        return self._rows("SELECT * FROM samples WHERE time >= ? ORDER BY time DESC, rowid DESC LIMIT ?", since, most)[
            ::-1
        ]

    def accrue(self, first: float, last: float, values: Iterable[tuple[str, str, float]]) -> None:
        """Count each (kind, name, value) towards the means, as holding from `first` to `last`."""
        slots = [
            (s, min(last, s + SLOT) - max(first, s)) for s in range(int(first // SLOT) * SLOT, int(last) + 1, SLOT)
        ]
        rows = [
            (s, kind, name, value * seconds, seconds)
            for kind, name, value in values
            for s, seconds in slots
            if seconds > 0
        ]
        added = "total = total + excluded.total, seconds = seconds + excluded.seconds"
        with self._transaction() as db:
            db.executemany(
                f"INSERT INTO means VALUES (?, ?, ?, ?, ?) ON CONFLICT (slot, kind, name) DO UPDATE SET {added}", rows
            )

    def add_past(self, name: str, means: Mapping[int, float]) -> None:
        """Measured means from elsewhere, for the slots that have none."""
        with self._transaction() as db:
            rows = ((slot, name, mean * SLOT, SLOT) for slot, mean in means.items())
            db.executemany("INSERT OR IGNORE INTO means VALUES (?, 'measured', ?, ?, ?)", rows)

    def means(self, since: float, name: str | None = None) -> dict[tuple[str, str], dict[int, float]]:
        """For each kind and name, or for one name, the mean in each slot."""
        found: dict[tuple[str, str], dict[int, float]] = {}
        query = "SELECT slot, kind, name, total / seconds FROM means WHERE slot >= ? AND name = coalesce(?, name)"
        for slot, kind, own, mean in self._rows(f"{query} ORDER BY slot", since, name):
            found.setdefault((kind, own), {})[slot] = mean
        return found

    def add_replan(self, time: float, reason: str, status: str, seconds: float, message: str) -> None:
        self._rows("INSERT INTO replans VALUES (?, ?, ?, ?, ?)", time, reason, status, seconds, message[:2000])

    def replans(self, most: int) -> list[tuple[float, str, str, float, str]]:
        return self._rows("SELECT * FROM replans ORDER BY rowid DESC LIMIT ?", most)[::-1]

    def set_saving(self, start: float, end: float, saving: float) -> None:
        self._rows("REPLACE INTO savings VALUES (?, ?, ?)", start, end, saving)

    def saving(self, since: float = 0.0) -> tuple[float, float] | None:
        """When the first stretch from `since` on starts, and what all of them saved."""
        start, total = self._rows("SELECT min(start), sum(saving) FROM savings WHERE start >= ?", since)[0]
        return None if start is None else (start, total)

    def prune(self, now: float) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM samples WHERE time < ?", (now - _SAMPLE_SECONDS,))
            db.execute("DELETE FROM means WHERE slot < ?", (now - _MEAN_SECONDS,))
            db.execute("DELETE FROM savings WHERE start < ?", (now - _MEAN_SECONDS,))
            for table, most in (("samples", MOST_SAMPLES), ("replans", _MOST_REPLANS)):
                db.execute(f"DELETE FROM {table} WHERE rowid <= (SELECT max(rowid) FROM {table}) - ?", (most,))
