"""Sizes, rates and devices, for people."""


def _scaled(value: float, units: tuple[str, ...]) -> str:
    for unit in units[:-1]:
        if value < 999.5:
            return f"{value:.3g} {unit}"
        value /= 1000
    return f"{value:,.0f} {units[-1]}" if value >= 999.5 else f"{value:.3g} {units[-1]}"


def format_bytes(count: float) -> str:
    return _scaled(count, ("B", "kB", "MB", "GB", "TB"))


def format_bits_per_s(rate: float) -> str:
    return _scaled(rate, ("b/s", "kb/s", "Mb/s", "Gb/s"))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def device_label(name: str | None, address: str) -> str:
    return f"{name} ({address})" if name else address
