"""CICFlowMeter's CSV, under each of its three sets of column names."""

import polars as pl

from nosgate.read.fields import Fields
from nosgate.read.layouts.base import PAYLOAD_LENGTHS, Layout, read_flows
from nosgate.read.layouts.verdicts import IS_TCP, PAYLOAD_SIZES, Shown
from nosgate.read.numbers import whole_numbers

# Every other label names an attack.
_NO_ATTACK = r"^(benign|normal|no ?label|need ?manual ?label|cic|iscx|0|(non-?)?(tor|vpn))$"


def _prepare(fields: Fields) -> None:
    fields.put(label=~fields.text("label").str.to_lowercase().str.contains(_NO_ATTACK))


def _decide(fields: Fields) -> Shown:
    """Flags are counted for both directions together. Old versions count at most 1, and under the wrong names."""
    syns, resets, window = (pl.lit(whole_numbers(fields.raw(role))) for role in ("syns", "resets", "reply_window"))
    most_padding = PAYLOAD_SIZES.reset_bytes
    is_empty = (pl.col("size") <= most_padding * pl.col("packet_count")) & (
        pl.col("reply_bytes") <= most_padding * pl.col("reply_packets")
    )
    has_syn = pl.when(IS_TCP & ((syns > 1) | ((syns == 1) & is_empty))).then(True)
    # A reset offers no window, which tells it from an acknowledgement even where the counts are wrong.
    is_taken = (window > 0).fill_null(resets == 0)
    return Shown(
        is_caller=has_syn,
        is_opening=has_syn,
        reply_is_refusal=pl.when(IS_TCP & is_empty & (resets >= pl.col("reply_packets")))
        .then(True)
        .when(is_taken)
        .then(False),
    )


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
        "syns": "SYN Flag Count|SYN Flag Cnt",
        "resets": "RST Flag Count|RST Flag Cnt",
        "reply_window": "Bwd Init Win Bytes|Init_Win_bytes_backward|Init Bwd Win Byts",
    },
    needs=("start", "src_ip", "dst_ip", "packets", "bytes", "reply_packets", "reply_bytes"),
    read=read_flows,
    prepare=_prepare,
    decide=_decide,
    sizes=PAYLOAD_SIZES,
    caveat=PAYLOAD_LENGTHS,
    duration_unit="us",
    is_day_first=True,
)
