"""The kinds of table that nosgate reads. To add one, write a `Layout` and list it here.

Of two that know as many of a file's columns, the earlier one is taken.
"""

from nosgate.read.layouts.argus import ARGUS
from nosgate.read.layouts.cicflowmeter import CICFLOWMETER
from nosgate.read.layouts.ecs import ECS
from nosgate.read.layouts.generic import FLOW_TABLE, PACKET_TABLE
from nosgate.read.layouts.nfdump import NFDUMP, NFDUMP_JSON
from nosgate.read.layouts.nfstream import NFSTREAM
from nosgate.read.layouts.suricata import SURICATA
from nosgate.read.layouts.tshark import TSHARK
from nosgate.read.layouts.zeek import ZEEK

LAYOUTS = (ZEEK, SURICATA, NFDUMP, NFDUMP_JSON, ARGUS, CICFLOWMETER, NFSTREAM, TSHARK, FLOW_TABLE, PACKET_TABLE, ECS)
