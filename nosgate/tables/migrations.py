"""For each of the engine's tables, the select lists that bring its stored rows from each version to the next."""


def _with_nulls(**types: str) -> str:
    return "*, " + ", ".join(f"NULL::{sql_type} AS {name}" for name, sql_type in types.items())


_ADDED_IN_0_2_0 = (
    _with_nulls(
        peer_name="VARCHAR", rule="VARCHAR", advice="VARCHAR", began_us="BIGINT", last_us="BIGINT", evidence="VARCHAR"
    )
    + ", reason AS first_reason"
)
MIGRATIONS = {
    "alerts": (f"{_ADDED_IN_0_2_0}, NULL::VARCHAR AS device_name", _with_nulls(case_id="BIGINT")),
    "findings": (f"{_ADDED_IN_0_2_0}, 'nos-plus' AS detector", _with_nulls(device="VARCHAR")),
    "leads": ("*, false AS is_suspect, NULL::BIGINT AS case_id, '' AS party",),
    "peers": (_with_nulls(owner="VARCHAR", country="VARCHAR"),),
    "devices": (
        _with_nulls(
            learns_until_us="BIGINT",
            is_allowed="BOOLEAN",
            state="VARCHAR",
            sent_bytes="BIGINT",
            received_bytes="BIGINT",
            profile="VARCHAR",
            is_profile_given="BOOLEAN",
        ),
    ),
}
