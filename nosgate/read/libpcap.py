"""One capture on a network interface, through the system's libpcap."""

import ctypes
import functools
import select
import socket
from ctypes import POINTER, byref, c_char_p, c_int, c_long, c_size_t, c_uint, c_void_p

from nosgate.basics.errors import InputError
from nosgate.read.capture import LINK_ADVICE
from nosgate.udfs.decode import LINK_TYPES

FILE_HEADER_BYTES = 24
# The kernel fills this ring in blocks of 256 kB, and hands each over when it is full or has been open for so long.
RING_BYTES, HAND_OVER_S = 32 << 20, 0.05
_SNAP_BYTES = 16 << 10  # a TLS record, so that handshakes stay whole where the network card joins segments
_LIBRARY_NAMES = ("libpcap.so.1", "libpcap.so.0.8")  # the second is Debian's name for the same
_ERROR_BYTES = 256
_NO_SUCH_DEVICE, _DENIED, _IS_DOWN, _PROMISCUOUS_DENIED = -5, -8, -9, -11  # from pcap.h
_ALL_PACKETS = -1
_SIGNATURES = {
    "pcap_create": (c_void_p, c_char_p, c_char_p),
    "pcap_set_snaplen": (c_int, c_void_p, c_int),
    "pcap_set_promisc": (c_int, c_void_p, c_int),
    "pcap_set_timeout": (c_int, c_void_p, c_int),
    "pcap_set_buffer_size": (c_int, c_void_p, c_int),
    "pcap_activate": (c_int, c_void_p),
    "pcap_setnonblock": (c_int, c_void_p, c_int, c_char_p),
    "pcap_get_selectable_fd": (c_int, c_void_p),
    "pcap_dump_fopen": (c_void_p, c_void_p, c_void_p),
    "pcap_dump_ftell": (c_long, c_void_p),
    "pcap_dispatch": (c_int, c_void_p, c_int, c_void_p, c_void_p),
    "pcap_stats": (c_int, c_void_p, c_void_p),
    "pcap_geterr": (c_char_p, c_void_p),
    "pcap_close": (None, c_void_p),
    # These are the C library's, which libpcap brings with it.
    "open_memstream": (c_void_p, POINTER(c_void_p), POINTER(c_size_t)),
    "fclose": (c_int, c_void_p),
    "free": (None, c_void_p),
}


class InterfaceDown(InputError):
    def __init__(self, name: str) -> None:
        super().__init__(f"{name} is down, so nothing is captured. Bring it up with `ip link set {name} up`.")


@functools.cache
def library() -> ctypes.PyDLL:
    """No call of it waits, so each keeps the interpreter's lock. Getting that back would take longer than the call."""
    for name in _LIBRARY_NAMES:
        try:
            found = ctypes.PyDLL(name)
        except OSError:
            continue
        for function, (result, *arguments) in _SIGNATURES.items():
            getattr(found, function).restype, getattr(found, function).argtypes = result, arguments
        return found
    raise InputError(
        "Capturing needs Linux and libpcap, which is not installed. Install it with `apt install libpcap0.8` on Debian "
        "and Ubuntu, or `dnf install libpcap` on Fedora."
    )


def no_such_interface(name: str) -> InputError:
    present = ", ".join(sorted(each for _, each in socket.if_nameindex()))
    return InputError(f"There is no interface {name}. This machine has {present}.")


class Capture:
    """Every method raises InputError, with the cause and the fix, if it cannot go on."""

    def __init__(self, name: str) -> None:
        self._name, self._pcap, self._drops = name, library(), 0
        error = ctypes.create_string_buffer(_ERROR_BYTES)
        self._handle = self._pcap.pcap_create(name.encode(errors="surrogateescape"), error)
        if not self._handle:
            raise InputError(f"Cannot capture on {name}: {error.value.decode(errors='replace')}.")
        try:
            self._activate()
        except InputError:
            self.close()
            raise

    def _activate(self) -> None:
        pcap, handle = self._pcap, self._handle
        pcap.pcap_set_snaplen(handle, _SNAP_BYTES)
        pcap.pcap_set_promisc(handle, True)  # a mirror port and a bridge carry frames for other machines
        pcap.pcap_set_timeout(handle, round(1000 * HAND_OVER_S))
        pcap.pcap_set_buffer_size(handle, RING_BYTES)
        status = pcap.pcap_activate(handle)
        if status == _NO_SUCH_DEVICE:
            raise no_such_interface(self._name)
        if status == _IS_DOWN:
            raise InterfaceDown(self._name)
        if status in (_DENIED, _PROMISCUOUS_DENIED):
            raise InputError(
                f"Capturing on {self._name} needs the right CAP_NET_RAW. Run nosgate as root, with the systemd unit that "
                "comes with it, or with that one right, as docs/owner.md shows."
            )
        if status < 0 or pcap.pcap_setnonblock(handle, True, ctypes.create_string_buffer(_ERROR_BYTES)) < 0:
            raise self._failure()
        link_type = ctypes.c_uint32.from_buffer_copy(self._file(most_bytes=0)[0], FILE_HEADER_BYTES - 4).value
        if link_type not in LINK_TYPES:
            raise InputError(f"{self._name} has link type {link_type}, which nosgate cannot read. {LINK_ADVICE}")

    def wait(self, most_s: float) -> None:
        """Until the kernel hands over packets."""
        waiting = select.poll()
        waiting.register(self._pcap.pcap_get_selectable_fd(self._handle), select.POLLIN)
        waiting.poll(1000 * most_s)

    def take(self, most_bytes: int) -> bytes:
        """What the kernel has handed over, as a pcap file of about `most_bytes` at most. Empty if that is nothing."""
        file, has_failed = self._file(most_bytes)
        if len(file) > FILE_HEADER_BYTES:
            return file  # a failure shows again at the next call
        if has_failed:
            raise self._failure()
        return b""

    def new_drops(self) -> int:
        """How many packets found the ring full since the last call."""
        counts = (c_uint * 3)()  # received, dropped, and dropped by the interface
        if self._pcap.pcap_stats(self._handle, counts) < 0:
            raise self._failure()
        before, self._drops = self._drops, counts[1]
        return (self._drops - before) % 2**32

    def close(self) -> None:
        self._pcap.pcap_close(self._handle)

    def _file(self, most_bytes: int) -> tuple[bytes, bool]:
        """libpcap's own writer takes each packet, so that none passes through Python. Also says whether it failed."""
        pcap, memory, size = self._pcap, c_void_p(), c_size_t()
        if not (stream := pcap.open_memstream(byref(memory), byref(size))):
            raise MemoryError
        writer, count = pcap.pcap_dump_fopen(self._handle, stream), 1
        while writer and count > 0 and pcap.pcap_dump_ftell(writer) < most_bytes:
            count = pcap.pcap_dispatch(self._handle, _ALL_PACKETS, ctypes.cast(pcap.pcap_dump, c_void_p), writer)
        pcap.fclose(stream)
        file = ctypes.string_at(memory, size.value)
        pcap.free(memory)
        if not writer:
            raise self._failure()
        return file, count < 0

    def _failure(self) -> InputError:
        cause = self._pcap.pcap_geterr(self._handle).decode(errors="replace")
        return InputError(f"Cannot capture on {self._name}: {cause}. Look at it with `ip link show {self._name}`.")
