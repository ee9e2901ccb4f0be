"""The hosts of the gateway test: `python udp.py send|sink ...`. Each stops by itself."""

import json
import socket
import struct
import sys
import time

PORT = 9000


def send(address: str, rate_pps: float, size: int, seconds: float, flows: int) -> None:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    sockets = [socket.socket(family, socket.SOCK_DGRAM) for _ in range(flows)]
    started = time.time()
    for index in range(int(rate_pps * seconds)):
        time.sleep(max(0, started + index / rate_pps - time.time()))
        sockets[index % flows].sendto(struct.pack("d", time.time()).ljust(size), (address, PORT))


def sink(seconds: float) -> None:
    """Prints each packet's sender, sending time, delay and DSCP. It answers only small packets."""
    own = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    own.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
    own.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
    own.bind(("::", PORT))
    own.settimeout(0.2)
    deadline = time.time() + seconds
    while time.time() < deadline:
        try:
            data, control, _, sender = own.recvmsg(2048, 64)
        except TimeoutError:
            continue
        [sent] = struct.unpack_from("d", data)
        print(
            json.dumps([sender[0].removeprefix("::ffff:"), sent, time.time() - sent, control[0][2][0] >> 2]), flush=True
        )
        if len(data) < 500:
            own.sendto(b"ok" * 20, sender)


if __name__ == "__main__":
    if sys.argv[1] == "send":
        send(sys.argv[2], float(sys.argv[3]), int(sys.argv[4]), float(sys.argv[5]), int(sys.argv[6]))
    else:
        sink(float(sys.argv[2]))
