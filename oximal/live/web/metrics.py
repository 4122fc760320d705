"""The service's figures for Prometheus."""

from __future__ import annotations

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from oximal.live.health import checks
from oximal.live.service import Service

_STATUSES = ("ok", "bad_input", "infeasible", "failed", "late")


class _Figures(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service, decision = self._service, self._service.valid()
        for name, about, value in (
            ("setpoints_valid", "Whether there are set-points that have not expired.", decision is not None),
            ("following_plan", "Whether they come from a plan.", decision is not None and decision.planned),
            ("control", "Whether control is switched on.", service.mode == "control"),
            ("last_replan_success_timestamp_seconds", "When the last good replan began.", service.last_success),
            ("replan_duration_seconds", "How long the last replan took.", service.replan_seconds),
        ):
            yield GaugeMetricFamily(f"oximal_{name}", about, float(value))
        for name, about in (("readings", "taken"), ("refused readings", "that links gave"), ("writes", "to devices")):
            yield CounterMetricFamily(f"oximal_{name.replace(' ', '_')}", f"The {name} {about}.", service.counts[name])
        replans = CounterMetricFamily("oximal_replans", "Replans by how they ended.", labels=["status"])
        for status in _STATUSES:
            replans.add_metric([status], service.counts[f"replans {status}"])
        health = GaugeMetricFamily("oximal_healthy", "Whether a reading, link or feed works.", labels=["kind", "name"])
        for check in checks(service):
            health.add_metric([check.kind, check.name], check.ok)
        yield from (replans, health)
        for name, values in (("setpoint", decision.setpoints), ("measured", decision.measured)) if decision else ():
            family = GaugeMetricFamily(f"oximal_{name}", f"Each {name} value, in SI.", labels=["name"])
            for quantity, value in values.items():
                family.add_metric([quantity], value)
            yield family


def exposition(service: Service) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Figures(service))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
