"""Writing set-points to devices over MQTT."""

from __future__ import annotations

import math
import string
import threading

from oximal.live.links.broker import Connection
from oximal.live.service import Decision, Service
from oximal.live.settings import Broker


class Device:
    """One set-point's way to its device.

    While it is in control it has a connection of its own, whose will is the release. So a crash releases every device,
    and a service that only advises never writes to one.
    """

    def __init__(self, service: Service, broker: Broker, name: str) -> None:
        self._service, self._broker, self._name, self._output = service, broker, name, broker.write[name]
        self.connection: Connection | None = None
        self._closing: threading.Thread | None = None
        self._written, self._value = -math.inf, math.nan

    def act(self, decision: Decision, control: bool) -> None:
        if not control or self._name not in decision.setpoints:
            self.release()
            return
        if self.connection is None and not (self._closing and self._closing.is_alive()):
            self.connection = Connection(
                self._broker, (self._output.topic, self._output.release, False), self._reconnected
            )
            self.connection.open()
        output, value = self._output, decision.setpoints[self._name]
        lifetime, age = decision.valid_until - decision.time, abs(decision.time - self._written)
        # A small change waits only if it asks for more, for less may be what keeps a limit.
        small = abs(value - self._value) <= output.deadband and (
            abs(value) >= abs(self._value) - 1e-6 and value * self._value >= 0
        )
        if self.connection is None or age < output.every * (1 - 1e-9) or (small and age < lifetime / 2):
            return
        shown = value / output.factor + 0.0
        payload = string.Template(output.payload).substitute(
            value=round(shown) if abs(shown - round(shown)) < 1e-6 else f"{shown:.6f}".rstrip("0"),
            valid_until=self._service.site.stamp(decision.valid_until).isoformat(),
            valid_for=math.floor(lifetime),
        )
        if self.connection.publish(output.topic, payload):
            self._written, self._value = decision.time, value
            self._service.counts["writes"] += 1

    def _reconnected(self) -> None:
        self._value = math.nan  # the will may have released the device meanwhile

    def release(self, wait: bool = False) -> None:
        if self.connection is not None:
            self._closing, self.connection = threading.Thread(target=self.connection.close, daemon=True), None
            self._closing.start()
        if wait and self._closing:
            self._closing.join(5)
