"""`nosgate console`."""

import contextlib
import ipaddress
from argparse import Namespace

from nosgate.cli.common import chosen_site
from nosgate.cli.serving import announce, chosen_access, guarded_server, listening
from nosgate.cli.terminal import print_warnings, printable
from nosgate.present.console.app import console_app


def console(options: Namespace) -> None:
    site, access = chosen_site(options), chosen_access(options.allow_name)
    with listening(options.host, options.port, "--port or --host") as listener:
        announce(f"The console of {printable(site)}", listener, access, options.json)
        if not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
            print_warnings(
                ["The console uses plain HTTP, so others on the way can read its secret. An SSH tunnel is safer."]
            )
        with contextlib.suppress(KeyboardInterrupt):
            guarded_server(console_app(site), access).run([listener])
