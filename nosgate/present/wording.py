"""What the terminal and the page say alike."""

from collections.abc import Sequence

from nosgate.basics.clock import SECOND_US, format_duration, format_time
from nosgate.basics.ports import WEB_PORTS
from nosgate.model.alerts import Alert
from nosgate.model.leads import Lead


def alert_times(alert: Alert) -> dict[str, str]:
    """By heading."""
    return {
        "began (UTC)": format_time(alert.began_us),
        "lasted": format_duration(max(1, (alert.last_us - alert.began_us) / SECOND_US)),
        "reported after": format_duration(max(1, round((alert.start_us - alert.began_us) / SECOND_US))),
    }


def untold_leads(leads: Sequence[Lead], alerts: Sequence[Alert]) -> list[Lead]:
    """Those that no alert is about. A channel that moves has other addresses in its alert, but the same port."""
    channels = [alert for alert in alerts if alert.kind in ("beacon", "dns")]
    return [lead for lead in leads if not any(_is_about(alert, lead) for alert in channels)]


def _is_about(alert: Alert, lead: Lead) -> bool:
    if alert.device != lead.device:
        return False
    if alert.kind == "dns":  # its peer is the resolver, and only its sentence names the domain
        return lead.peer_name in alert.reason.replace(",", " ").split()
    if alert.peer_name or lead.peer_name:
        return alert.peer_name == lead.peer_name
    return alert.peer_ip == lead.peer_ip or alert.port == lead.port not in WEB_PORTS
