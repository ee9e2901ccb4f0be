"""What the terminal and the report say alike."""

from nosgate.basics.clock import SECOND_US, format_duration, format_time
from nosgate.basics.ports import WEB_PORTS
from nosgate.store.files import Document

_SHOWN_LEADS = 5  # under the verdict; the table has them all
LEADS_EXPLAINED = "the steady contacts that most deserve a look, other than those of alerts. They are no alerts, and most are harmless."
NOTICES_EXPLAINED = "changes in the network. They are no alerts."


def alert_times(alert: Document) -> dict[str, str]:
    """By heading. A run of release 0.1.0 knows only the gate's times."""
    is_known = alert["began_us"] is not None
    began_us, last_us = (alert["began_us"], alert["last_us"]) if is_known else (alert["start_us"], alert["end_us"])
    return {
        "began (UTC)": format_time(began_us),
        "lasted": format_duration(max(1, (last_us - began_us) / SECOND_US)),
        "reported after": format_duration(max(1, round((alert["start_us"] - began_us) / SECOND_US)))
        if is_known
        else "",
    }


def untold_leads(result: Document) -> list[Document]:
    """Those that no alert is about. A channel that moves has other addresses in its alert, but the same port."""
    beacons = [alert for alert in result["alerts"] if alert["kind"] == "beacon"]
    return [lead for lead in result["leads"] if not any(_is_about(alert, lead) for alert in beacons)]


def leads_to_show(result: Document) -> list[Document]:
    return untold_leads(result)[:_SHOWN_LEADS]


def _is_about(alert: Document, lead: Document) -> bool:
    if alert["device"] != lead["device"]:
        return False
    if alert["peer_name"] or lead["peer_name"]:
        return bool(alert["peer_name"] == lead["peer_name"])
    return bool(alert["peer_ip"] == lead["peer_ip"] or alert["port"] == lead["port"] not in WEB_PORTS)
