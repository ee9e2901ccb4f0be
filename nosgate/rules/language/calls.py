"""The traffic of a rule's examples."""

from dataclasses import dataclass

TCP, UDP = 6, 17


@dataclass(frozen=True, kw_only=True)
class Calls:
    """Connections that a small device begins to make, after a day of nothing but a keep-alive to its own server.

    That server listens on tcp/8883. Each call is one connection, and lies within one second.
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
    peer_name: str | None = None
    ends_keep_alive: bool = False
