"""`nosgate audit --site`."""

from argparse import Namespace

from nosgate.basics.clock import format_time
from nosgate.basics.errors import CheckError, InputError
from nosgate.basics.units import counted
from nosgate.cli.terminal import print_json, printable
from nosgate.settings.load import describe_settings
from nosgate.sites.trail import audit_site
from nosgate.store.files import Document
from nosgate.store.site import Site

_MOST_FILES = 10


def audit(site: Site, options: Namespace) -> None:
    if options.seed is not None or options.against or options.against_seed is not None or options.against_data:
        raise InputError("A site has no seeds and no other run to compare with. Leave out --seed and --against.")
    result = audit_site(site, options.alert, options.recompute)
    if options.json:
        print_json(result)
    else:
        for alert in result["alerts"]:
            print(f"Alert {alert['alert_id']}, {format_time(alert['start_us'])} UTC: {printable(alert['reason'])}")
            print(
                f"  Import {alert['import_id']} raised it. Its traffic is in: {', '.join(map(str, alert['import_ids']))}"
            )
        for trail in result["imports"]:
            print("", *map(printable, _lines_of(trail)), sep="\n")
        if result["ok"]:
            print(f"\nThe audit of {printable(site)} passed, with {counted(len(result['alerts']), 'alert')}.")
    if not result["ok"]:
        raise CheckError(f"The audit of {site} failed:\n  " + "\n  ".join(result["problems"]))


def _lines_of(trail: Document) -> list[str]:
    span = (
        f", from {format_time(trail['first_us'])} to {format_time(trail['last_us'])} UTC" if trail["first_us"] else ""
    )
    if trail["partition_key"]:
        origin = (
            f"the Dagster partition {trail['partition_key']}, which passed {counted(trail['checks_passed'], 'check')}"
        )
    else:
        origin = f"a run of `watch` on {trail['stream']}"
    files = [
        f"  file      {each['path']}, sha256 {(each['sha256'] or 'none')[:12]}, {each['status']}"
        for each in trail["files"]
    ]
    kept = f" ({trail['kept_state']['path']}, {trail['kept_state']['status']})" if trail["kept_state"] else ""
    return [
        f"Import {trail['import_id']}: {origin}",
        f"  traffic   {trail['new_rows']:,} packets or records{span}",
        *files[:_MOST_FILES],
        *["  … and more files, which --json lists"] * (len(files) > _MOST_FILES),
        f"  state     before {(trail['state_before_sha256'] or 'none')[:12]}{kept}, after {trail['state_after_sha256'][:12]}",
        f"  settings  {describe_settings(trail['settings']) or 'the defaults'}",
        *([f"  judged again: {trail['recomputed']}"] if "recomputed" in trail else []),
    ]
