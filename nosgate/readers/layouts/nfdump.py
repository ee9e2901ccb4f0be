"""nfdump's CSV: the 48 columns up to 1.7.4, the selectable ones since, and `csv-fast`."""

from nosgate.readers.layouts.base import Layout, read_flows

NFDUMP = Layout(
    "nfdump",
    {
        "start": "firstSeen|ts",
        "end": "lastSeen|te",
        "duration": "duration|td",
        "src_ip": "srcAddr|sa",
        "dst_ip": "dstAddr|da",
        "src_port": "srcPort|sp",
        "dst_port": "dstPort|dp",
        "proto": "proto|pr",
        "packets": "inPackets|packets|ipkt",
        "bytes": "inBytes|bytes|ibyt",
        "reply_packets": "outPackets|opkt",
        "reply_bytes": "outBytes|obyt",
    },
    needs=("start", "src_ip", "dst_ip", "packets", "bytes"),
    read=read_flows,
)
