"""Show what was found: the page and its console, EVE records and messages."""
