"""What is held against a device. Each file here has the rules on one kind of misbehaviour, and installed packages can add theirs."""

import importlib
import pkgutil
from typing import TYPE_CHECKING

from nosgate.basics.errors import InputError
from nosgate.settings.plug_ins import rule_entry_points

if TYPE_CHECKING:
    from nosgate.rules.language.rule import Rule


def all_rules() -> "list[Rule]":
    from nosgate.rules.language.rule import Rule

    files = (module.name for module in pkgutil.iter_modules(__path__) if not module.ispkg)
    named = (each for name in files for each in vars(importlib.import_module(f"{__name__}.{name}")).values())
    rules = [each for each in named if isinstance(each, Rule)]
    for point in rule_entry_points():
        try:
            rule = point.load()
        except Exception as error:  # another package's import can fail in any way
            raise InputError(f"Cannot load the rule {point.name!r} from {point.value}: {error!r}.") from error
        if not isinstance(rule, Rule):
            raise InputError(f"The entry point {point.name!r} names {point.value}, which is no nosgate.Rule.")
        # A package's rule takes the place of ours, so that it keeps working if a later release uses the same name.
        rules = [*(other for other in rules if other.name != rule.name), rule]
    return rules
