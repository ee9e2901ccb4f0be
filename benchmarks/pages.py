"""The report of 100 devices and a month: its size, and how soon a browser shows it."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks.measure import Row, command, nosgate, timed, under
from benchmarks.sites import DEVICES, generated_days, write_day
from nosgate.basics.units import format_bytes

_DAYS, _ROUND_DAYS = 30, 5  # the month is so many generated days, over and over, each round with these attacks
_ATTACKS = ("fast-scan", "flood", "guessing", "dns-tunnel", "slow-upload")
_MOST_BYTES, _MOST_S = 10e6, 2


def pages(folder: Path) -> Iterator[Row]:
    events: list[dict[str, object]] = [
        {"device": f"hub-{n}", "kind": kind, "start_h": 50 + 12 * n} for n, kind in enumerate(_ATTACKS)
    ]
    days = generated_days({kind: 2 * count for kind, count in DEVICES.items()}, _ROUND_DAYS, events)
    (month := folder / "month").mkdir()
    for day in range(_DAYS):
        write_day(days, day, month / f"{day}.parquet")
    words = nosgate("analyze", month, "--data", folder / "pages", "--set=calibration.burn_in=48h")
    whole = command(lambda _: words)
    report = folder / "pages/reports/captures/month/report.html"
    report.unlink()
    writing = command(lambda _: words)
    yield Row(
        "writing the report of 100 devices and a month",
        str(writing),
        f"its whole analysis: {whole}",
        f"{writing.seconds / whole.seconds:.0%} of the time",
        "",
        None,
    )
    size = report.stat().st_size
    yield Row("its size", format_bytes(size), "", "", f"≤ {format_bytes(_MOST_BYTES)}", size <= _MOST_BYTES)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))

        def show(place: str, awaited: str) -> None:
            page = browser.new_page()
            page.goto(report.as_uri() + place)
            page.locator(awaited).first.wait_for()
            page.close()

        yield under("opening it in Chromium", timed(lambda: show("", "td a")), _MOST_S)
        yield under("opening it at an alert's evidence", timed(lambda: show("#/alert/0", "canvas")), _MOST_S)
