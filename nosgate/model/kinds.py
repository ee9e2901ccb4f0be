"""The kinds of alert."""

# Of limits that fire together, that with the shortest step names the alert, and then that whose kind comes first here.
RULE_KINDS = ("scan", "flood", "guessing", "dns", "upload", "connections", "beacon", "other")
LISTED = "listed"  # of a match with `indicators.files`. No rule raises it, and it gates nothing.

# kind -> (EVE signature id, name, severity). The ids lie in the range kept for local rules, and never change.
SIGNATURES = {
    "score": (1_900_001, "Flow scores above its threshold", 3),
    "flood": (1_900_002, "Flood", 1),
    "scan": (1_900_003, "Scan", 1),
    "guessing": (1_900_004, "Password guessing", 1),
    "dns": (1_900_005, "DNS tunnel or DNS flood", 1),
    "upload": (1_900_006, "Unusual upload", 2),
    "connections": (1_900_007, "Unusually many connections", 2),
    "beacon": (1_900_008, "New peer that keeps being called", 2),
    "other": (1_900_009, "Other misbehaviour", 2),
    LISTED: (1_900_010, "Contact with a listed address or name", 2),
}

# What a device did, for an owner.
DEEDS = {
    "score": "had an unusual connection",
    "flood": "sent a flood of traffic",
    "scan": "scanned for targets",
    "guessing": "seemed to guess passwords",
    "dns": "misused name look-ups (DNS)",
    "upload": "uploaded unusually much",
    "connections": "opened unusually many connections",
    "beacon": "kept calling a new server",
    "other": "behaved unusually",
    LISTED: "contacted a listed address or name",
}
