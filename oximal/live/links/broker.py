"""One connection to an MQTT broker, which comes back by itself."""

from __future__ import annotations

import contextlib
import logging
import secrets
import socket
import ssl
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as mqtt

from oximal.credentials import secret
from oximal.errors import DataError
from oximal.live.settings import Broker

# The broker takes a silent client for dead after one and a half times so many seconds.
_KEEPALIVE = 10


class Connection:
    """If it breaks, the broker publishes the `will`: a topic, a payload, and whether to retain it."""

    def __init__(
        self,
        broker: Broker,
        will: tuple[str, str, bool],
        on_connect: Callable[[], None] = lambda: None,
        on_message: Callable[[str, bytes, bool], None] = lambda *_: None,
    ) -> None:
        self.fault, self._will, self._broker, self._on_connect = "It has not connected yet.", will, broker, on_connect
        self.client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, f"oximal-{secrets.token_hex(6)}")
        if broker.username:
            client.username_pw_set(broker.username, secret("OXIMAL_MQTT_PASSWORD") or None)
        if broker.tls:
            try:
                client.tls_set_context(ssl.create_default_context(cafile=broker.ca_file))
            except OSError as error:
                raise DataError(
                    f"live.mqtt.ca_file cannot be used ({error.strerror}). Give a PEM certificate."
                ) from None
        client.will_set(will[0], will[1], qos=1, retain=will[2])
        client.reconnect_delay_set(1, 8)
        client.on_connect, client.on_disconnect, client.on_connect_fail = self._connected, self._lost, self._unreachable
        client.on_message, self._on_message = self._received, on_message

    def open(self) -> Connection:
        self.client.connect_async(self._broker.host, self._broker.port, _KEEPALIVE)
        self.client.loop_start()
        return self

    def _connected(self, client: Any, _: Any, __: Any, reason: Any, ___: Any) -> None:
        self.fault = f"The broker refused the connection: {reason}." if reason.is_failure else ""
        if not self.fault:
            with contextlib.suppress(OSError):
                client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._on_connect()

    def _lost(self, *_: Any) -> None:
        self.fault = self.fault or "The connection to the broker was lost."

    def _received(self, _: Any, __: Any, message: mqtt.MQTTMessage) -> None:
        try:
            self._on_message(message.topic, bytes(message.payload), bool(message.retain))
        except Exception:  # it would end the connection's thread
            logging.getLogger(__name__).exception("A fault in Oximal. The service goes on.")

    def _unreachable(self, *_: Any) -> None:
        self.fault = f"The broker cannot be reached{', or its certificate is not trusted' * self._broker.tls}."

    def publish(self, topic: str, payload: str, retain: bool = False) -> bool:
        """Send it now or not at all: nothing is queued, since it would be out of date by the time it arrived."""
        return not self.fault and self.client.publish(topic, payload, qos=0, retain=retain).rc == mqtt.MQTT_ERR_SUCCESS

    def close(self) -> None:
        """Say what the will says, and disconnect."""
        self.publish(*self._will)
        self.client.disconnect()
        self.client.loop_stop()
