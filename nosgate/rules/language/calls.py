"""The traffic of a rule's examples."""

from dataclasses import dataclass
from typing import Literal

TCP, UDP = 6, 17


@dataclass(frozen=True, kw_only=True)
class Calls:
    """Connections that a small device begins to make, after a day of nothing but a keep-alive to its own server.

    That server is `mqtt.cloud.example`, and listens on tcp/8883. Each call is one connection, and lies within one second.
    """

    every_s: float
    for_s: float
    port: int = 443
    proto: int = TCP
    hosts: int = 1  # so many new hosts are called in turn; 0 calls the device's own server
    is_answered: bool = True
    sent_packets: int = 2
    sent_bytes: int = 120
    received_bytes: int = 120  # if it is answered
    sizes_vary: bool = False
    dns_query: str | None = None  # `{n}` stands for the number of the call
    peer_name: str | None = None  # likewise, for the number of the host
    ends_keep_alive: bool = False
    ports: int = 1  # so many ports from `port` upwards are called in turn
    calls_in_a_row: int = 1  # to each host, before the next has its turn
    is_on_lan: bool = False
    is_one_connection: bool = False  # if so, the calls are the messages of a connection that stays open
    pause: tuple[float, float] | None = None  # after each so many seconds of calls, it is silent for so many
    # On its first day a camera also sends a clip, and a computer browses. A doorbell's keep-alive comes once an hour.
    device: Literal["sensor", "doorbell", "camera", "computer"] = "sensor"
