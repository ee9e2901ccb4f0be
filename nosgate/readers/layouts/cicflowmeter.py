"""CICFlowMeter's CSV, under each of its three sets of column names."""

from nosgate.readers.fields import Fields
from nosgate.readers.layouts.base import PAYLOAD_LENGTHS, Layout, read_flows

# Every other label names an attack.
_NO_ATTACK = r"^(benign|normal|no ?label|need ?manual ?label|cic|iscx|0|(non-?)?(tor|vpn))$"


def _prepare(fields: Fields) -> None:
    fields.put(label=~fields.text("label").str.to_lowercase().str.contains(_NO_ATTACK))


CICFLOWMETER = Layout(
    "cicflowmeter",
    {
        "start": "Timestamp",
        "duration": "Flow Duration",
        "src_ip": "Src IP|Source IP",
        "dst_ip": "Dst IP|Destination IP",
        "src_port": "Src Port|Source Port",
        "dst_port": "Dst Port|Destination Port",
        "proto": "Protocol",
        "packets": "Total Fwd Packet|Total Fwd Packets|Tot Fwd Pkts",
        "bytes": "Total Length of Fwd Packet|Total Length of Fwd Packets|TotLen Fwd Pkts",
        "reply_packets": "Total Bwd packets|Total Backward Packets|Tot Bwd Pkts",
        "reply_bytes": "Total Length of Bwd Packet|Total Length of Bwd Packets|TotLen Bwd Pkts",
        "label": "Label",
    },
    needs=("start", "src_ip", "dst_ip", "packets", "bytes", "reply_packets", "reply_bytes"),
    read=read_flows,
    prepare=_prepare,
    caveat=PAYLOAD_LENGTHS,
    duration_unit="us",
    is_day_first=True,
)
