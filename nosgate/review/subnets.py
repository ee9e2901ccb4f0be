"""Tell a site's subnets apart. Traffic shows no netmask, so one is a /24 or a /64 unless something shows it to be wider."""

import functools
from collections import Counter
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network

from nosgate.basics.addresses import PRIVATE

Network = IPv4Network | IPv6Network
# The lengths of prefixes, by IP version. What is wider than the widest is a site's whole range, and the rest single hosts.
_USUAL_BITS, _WIDEST_BITS, _NARROWEST_BITS = {4: 24, 6: 64}, {4: 16, 6: 64}, {4: 30, 6: 64}
# Nobody keeps so many subnets for so few addresses each. Such a /16 is one pool, from which addresses are drawn at random.
_SCATTERED_SUBNETS, _SCATTERED_ADDRESSES = 8, 2


class Subnets:
    def __init__(self, named_local: Iterable[str], addresses: Iterable[str], signs: Iterable[tuple[str, str]]) -> None:
        """`addresses` are those of the devices, and `signs` the rows of `sql/select_link_signs.sql`."""
        named = [each for each in map(ip_network, named_local) if _may_be_one(each) and str(each) not in PRIVATE]
        shown = {*_scattered(addresses), *filter(None, (_link_of(*sign) for sign in signs))}
        # Of the owner's networks the narrowest counts. A sign shows only how wide a link is at least.
        self._known = [
            *sorted(named, key=lambda each: -each.prefixlen),
            *sorted(shown, key=lambda each: each.prefixlen),
        ]
        self.of = functools.cache(self._of)

    def _of(self, address: str) -> Network:
        host = ip_address(address)
        return next((each for each in self._known if host in each), None) or _usual(address)

    def are_apart(self, address: str, other: str) -> bool:
        """Link-local addresses are on every link, and one link often has both a private and a global IPv6 prefix."""
        one, two = self.of(address), self.of(other)
        is_comparable = one.version == two.version and (one.version == 4 or _is_ula(one) == _is_ula(two))
        return is_comparable and one != two and not (one.is_link_local or two.is_link_local)


def _usual(address: str) -> Network:
    return ip_network((address, _USUAL_BITS[ip_address(address).version]), strict=False)


def _is_ula(network: Network) -> bool:
    return network.network_address in ip_network("fc00::/7")


def _may_be_one(network: Network) -> bool:
    return _WIDEST_BITS[network.version] <= network.prefixlen <= _NARROWEST_BITS[network.version]


def _link_of(device_ip: str, peer_ip: str) -> Network | None:
    """The smallest network that has both."""
    differing_bits = (int(ip_address(device_ip)) ^ int(ip_address(peer_ip))).bit_length()
    link = ip_network((device_ip, 32 - differing_bits), strict=False)
    is_misdirected = peer_ip.endswith(".255") and peer_ip != str(link.broadcast_address)
    return link if _WIDEST_BITS[4] <= link.prefixlen < _USUAL_BITS[4] and not is_misdirected else None


def _scattered(addresses: Iterable[str]) -> list[Network]:
    held = Counter(_usual(address) for address in set(addresses) if ":" not in address)
    sparse = (subnet for subnet, count in held.items() if count <= _SCATTERED_ADDRESSES)
    pools = Counter(subnet.supernet(new_prefix=_WIDEST_BITS[4]) for subnet in sparse)
    return [pool for pool, count in pools.items() if count >= _SCATTERED_SUBNETS]
