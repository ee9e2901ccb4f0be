"""The kinds of table that nosgate reads. To add one, write a `Layout` and list it here.

Of two that know as many of a file's columns, the earlier one is taken.
"""

from nosgate.readers.layouts.argus import ARGUS
from nosgate.readers.layouts.cicflowmeter import CICFLOWMETER
from nosgate.readers.layouts.ecs import ECS
from nosgate.readers.layouts.generic import FLOW_TABLE, PACKET_TABLE
from nosgate.readers.layouts.nfdump import NFDUMP, NFDUMP_JSON
from nosgate.readers.layouts.nfstream import NFSTREAM
from nosgate.readers.layouts.suricata import SURICATA
from nosgate.readers.layouts.tshark import TSHARK
from nosgate.readers.layouts.zeek import ZEEK

LAYOUTS = (ZEEK, SURICATA, NFDUMP, NFDUMP_JSON, ARGUS, CICFLOWMETER, NFSTREAM, TSHARK, FLOW_TABLE, PACKET_TABLE, ECS)
