"""The MQTT link: readings in, and set-points, state and Home Assistant's entities out."""

from __future__ import annotations

import contextlib
import json
import math

from oximal.errors import DataError
from oximal.live.health import checks
from oximal.live.links.broker import Connection
from oximal.live.links.devices import Device
from oximal.live.links.discovery import configurations, slug
from oximal.live.links.values import Parts, number_in
from oximal.live.service import Decision, Service
from oximal.live.settings import Broker


class MqttLink:
    name = "MQTT"

    def __init__(self, service: Service, broker: Broker) -> None:
        self._service, self._broker, self._parts = service, broker, Parts(service, broker.read)
        self._mode_topic, self._birth_topic = (
            f"{broker.prefix}/mode/set",
            f"{broker.discovery or 'homeassistant'}/status",
        )
        self._devices = [Device(service, broker, name) for name in broker.write]
        self._polled = [-math.inf] * len(broker.poll)
        self._connection = Connection(
            broker, (f"{broker.prefix}/availability", "offline", True), self._connected, self._received
        )
        self._connection.open()

    def fault(self) -> str:
        return self._connection.fault or next((d.connection.fault for d in self._devices if d.connection), "")

    def _connected(self) -> None:
        topics = {source.address for sources in self._broker.read.values() for source in sources}
        # A clean session: readings that were queued while the service was away would pass for new.
        self._connection.client.subscribe([(topic, 1) for topic in (*topics, self._mode_topic, self._birth_topic)])
        self._polled = [-math.inf] * len(self._polled)
        self._announce()

    def _announce(self) -> None:
        for topic, payload in configurations(self._service.site, self._broker) if self._broker.discovery else ():
            self._connection.publish(topic, payload, retain=True)
        self._connection.publish(f"{self._broker.prefix}/availability", "online", retain=True)

    def _received(self, topic: str, payload: bytes, retained: bool) -> None:
        """The broker gets its acknowledgement when this returns, and so after a reading has been stored."""
        if retained:  # nobody knows how old it is
            return
        if topic == self._birth_topic and payload == b"online":
            self._announce()
        elif topic == self._mode_topic:
            with contextlib.suppress(DataError):
                self._service.switch(payload[:40].decode(errors="replace").strip())
        for name, sources in self._broker.read.items():
            for part, source in enumerate(sources):
                if source.address == topic:
                    try:
                        self._parts.take(
                            name, part, number_in(payload, source.path) * source.sign * (source.factor or 1)
                        )
                    except DataError as error:
                        self._parts.refuse(name, part, error)

    def act(self, decision: Decision, control: bool) -> None:
        for device in self._devices:
            device.act(decision, control)
        for k, poll in enumerate(self._broker.poll):
            if abs(decision.time - self._polled[k]) >= poll.every and self._connection.publish(
                poll.topic, poll.payload
            ):
                self._polled[k] = decision.time
        faults = [check.remark for check in checks(self._service) if not check.ok]
        state = {
            "setpoints": json.dumps(self._service.described(decision)),
            "mode": self._service.mode,
            "status": decision.status,
            "health": json.dumps(
                {"source": decision.source, "message": decision.message[:2000], "faults": faults[:10]}
            ),
        }
        for name in self._service.site.dae.setpoints:
            # "None" is how Home Assistant is told that a value is unknown.
            state[f"setpoint/{slug(name)}"] = (
                f"{round(decision.setpoints[name], 3) + 0.0}" if decision.planned else "None"
            )
        for topic, payload in state.items():
            self._connection.publish(f"{self._broker.prefix}/{topic}", payload)

    def close(self) -> None:
        for wait in (False, True):
            for device in self._devices:
                device.release(wait)
        self._connection.close()
