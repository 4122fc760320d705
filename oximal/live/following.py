"""Whether devices do what they are told."""

from __future__ import annotations

import logging
from collections.abc import Mapping

from oximal.live.site import Site
from oximal.units import show

log = logging.getLogger(__name__)
# A device follows if it is within this share of its set-point, or within so many watts.
_SHARE, _WATTS = 0.15, 150.0
# It may take so many lifetimes of a set-point to get there.
_PATIENCE = 2


class Following:
    def __init__(self, site: Site) -> None:
        dae, written = site.dae, site.live.mqtt.write if site.live.mqtt else {}
        steered = (name for name in dae.setpoints if dae.roles[name.rpartition(".")[0]] not in ("tie", "branch"))
        self._watched = [name for name in written or steered if dae.units[name] == "W"]
        self._patience = _PATIENCE * site.live.valid_for
        self._off_since: dict[str, float] = {}
        self._told: set[str] = set()

    def faults(self, now: float, setpoints: Mapping[str, float], measured: Mapping[str, float]) -> dict[str, str]:
        """For each device that has been off its set-point for too long, what it does instead."""
        known = [name for name in self._watched if name in setpoints and name in measured]
        off = [
            name for name in known if abs(measured[name] - setpoints[name]) > max(_SHARE * abs(setpoints[name]), _WATTS)
        ]
        self._off_since = {name: self._off_since.get(name, now) for name in off}
        faults = {
            name: f"{name} does not follow: it is {show(measured[name], 'W')}, not {show(setpoints[name], 'W')}."
            for name, since in self._off_since.items()
            if now - since > self._patience
        }
        for name in faults.keys() - self._told:
            log.warning("%s", faults[name])
        self._told = set(faults)
        return faults
