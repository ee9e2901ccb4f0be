"""`nosgate gates`."""

from argparse import Namespace

from nosgate.basics.errors import InputError
from nosgate.basics.units import counted
from nosgate.cli.terminal import print_json, print_result, print_table
from nosgate.enforce.firewall import Firewall
from nosgate.enforce.router import Router


def gates(options: Namespace) -> None:
    firewall = Firewall(Router(options.router, options.ssh_config, options.dry_run))
    if options.remove:
        firewall.remove()
        done = "nosgate's table and queues are removed."
    elif options.lift:
        try:
            done = f"Lifted {counted(firewall.lift(options.lift), 'gate')}. A device that goes on misbehaving is gated again."
        except ValueError:
            raise InputError(f"--lift takes a device's IP address, not {options.lift!r}.") from None
    else:
        found = firewall.gates()
        if options.json:
            print_json({"is_set_up": found is not None, "gates": found or []})
        elif found:
            print_table(["device", "set", "gated", "seconds left"], [list(gate.values()) for gate in found], "lllr")
        else:
            hint = "" if options.router else " If the gates are on another machine, add --router."
            print(f"Enforcement is not set up.{hint}" if found is None else "Nothing is gated.")
        return
    done = "Nothing was changed." if options.dry_run else done
    print_result(options.json, {"done": done}, done)
