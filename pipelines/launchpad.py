"""nosgate's settings as Dagster's run config."""

from collections.abc import Iterable, Mapping
from typing import Any

import dagster as dg

from nosgate.basics.errors import InputError
from nosgate.settings.load import fields, flatten, nest, setting_text, settings_from, values_of
from nosgate.settings.model import SECRET_VARIABLES, Settings
from nosgate.settings.plug_ins import load_plug_in, options_of
from nosgate.stages.plan import Plan


def config_schema(plug_ins: Iterable[str]) -> dg.Permissive:
    """Names and descriptions only. The settings model does the checking, so that it is the same as for `--set`.

    No field has a default, since Dagster would pass it on as if it were typed, and it would beat the world's own.
    Other names are let through: they are a plug-in's, or typos for which the model knows the nearest name.
    """
    defaults = values_of(Settings())
    own = {key: _field(str(field.description), defaults[key]) for key, field in fields() if key in defaults}
    of_plug_ins = {key: field for name in plug_ins for key, field in _plug_in_fields(name).items()}
    return _open_shape(
        {
            name: dg.Field(_open_shape(entry), is_required=False) if isinstance(entry, dict) else entry
            for name, entry in nest(of_plug_ins | own).items()
        }
    )


def typed_settings(config: Mapping[str, Any]) -> dict[str, str]:
    """As the text of `--set`, so that YAML's guess at a type changes nothing."""
    typed = {key: setting_text(value) for key, value in flatten(config).items()}
    for key in sorted(typed.keys() & SECRET_VARIABLES.keys()):
        raise InputError(
            f"{key} is secret, and Dagster keeps what is typed here. Delete this run, and set {SECRET_VARIABLES[key]} "
            "before you start `nosgate ui`."
        )
    return typed


def run_config(plan: Plan) -> dict[str, Any]:
    """What to type into the launchpad to get this plan's settings."""
    untyped = values_of(settings_from(plan.source.get("world_settings", {})))
    typed = {key: value for key, value in values_of(plan.settings).items() if (key, value) not in untyped.items()}
    return {"resources": {"nosgate": {"config": nest(typed)}}}


def _open_shape(entries: dict[str, Any]) -> dg.Permissive:
    return dg.Permissive(entries)  # type: ignore[no-untyped-call]


def _field(meaning: str, default: object) -> dg.Field:
    return dg.Field(dg.Any, is_required=False, description=f"{meaning} Default: {setting_text(default) or 'empty'}.")


def _plug_in_fields(name: str) -> dict[str, dg.Field]:
    try:
        options = options_of(load_plug_in(name))
    except InputError:  # a broken plug-in fails only the runs that use it
        return {}
    return {
        f"{name}.{argument}": _field(f"An argument of the detector `{name}`.", option.default)
        for argument, option in options.items()
    }
