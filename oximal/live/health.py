"""The state of each reading, link and feed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from oximal.credentials import redacted
from oximal.live.service import Service
from oximal.units import show


class Check(NamedTuple):
    kind: str
    name: str
    ok: bool
    remark: str


def checks(service: Service) -> list[Check]:
    with service.lock:
        return [check._replace(remark=redacted(check.remark)) for check in _checks(service, service.clock.now())]


def _checks(service: Service, now: float) -> Iterator[Check]:
    readings, site = service.readings, service.site
    for link in service.links:
        yield Check("link", link.name, not (fault := link.fault()), fault or "connected")
    for k, feed in enumerate(site.feeds.values()):
        own, twins = feed.standing, [other.name for other in site.feeds.values()].count(feed.name)
        data = f"data until {feed.profile.end.tz_convert(site.zone):%d %b %H:%M}" if feed.profile else "no data yet"
        wait = f"; next try in {show(max(round(own.not_before - now), 0), 's')}" * bool(own.failures)
        yield Check(
            "feed",
            feed.name + f" {k + 1}" * (twins > 1),
            bool(feed.profile) and not own.failures,
            f"{own.error} {data}{wait}".strip(),
        )
    for name, fault in service.forecasts.faults.items():
        yield Check("data", name, False, fault)
    for name in dict.fromkeys([*site.live.needs, *readings.latest]):
        fault = readings.fault(name, now)
        yield Check(
            "reading", name, not fault, fault or f"{show(max(round(now - readings.latest[name].time), 0), 's')} old"
        )
    for name, fault in service.faults.items():
        yield Check("device" if name in site.dae.setpoints else "service", name, False, fault)
