"""Real browsers, in which any error or any request to another place fails the test."""

import contextlib
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

ZONE = "Asia/Tokyo"
PHONE, DESKTOP = 390, 1200
_PROGRAMS = {"chromium": ("chromium", "chromium-browser"), "firefox": ("firefox-esr", "firefox")}
# Firefox tells the driver of neither, so the page is asked. The policy reports any request that it has stopped.
_NOTE_VIOLATIONS = "addEventListener('securitypolicyviolation', (event) => console.error('blocked', event.blockedURI))"
_LOADED = "performance.getEntriesByType('resource').map((entry) => entry.name)"
_TOO_WIDE = """[...document.querySelectorAll('body *')]
    .filter((each) => each.getBoundingClientRect().right > innerWidth && !each.parentElement.closest('.scroll'))
    .map((each) => each.outerHTML.slice(0, 200))"""
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module", params=_PROGRAMS)
def browser(request):
    if not (path := next(filter(None, map(shutil.which, _PROGRAMS[request.param])), None)):
        pytest.skip(f"the browser tests need {request.param}")
    with sync_playwright() as playwright:
        channel = {"channel": "moz-firefox"} if request.param == "firefox" else {}
        with contextlib.closing(getattr(playwright, request.param).launch(executable_path=path, **channel)) as opened:
            yield opened


@contextlib.contextmanager
def visiting(browser, address, width=DESKTOP, allowed_errors=(), **options):
    context = browser.new_context(viewport={"width": width, "height": 850}, timezone_id=ZONE, locale="en-GB", **options)
    page, faults, own = context.new_page(), [], (address.partition("?")[0], "data:", "blob:")
    page.add_init_script(_NOTE_VIOLATIONS)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: faults.append(f"a dialog: {dialog.message}"))
    page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
    with contextlib.closing(context):
        page.goto(address)
        page.locator("nav").wait_for()
        yield page
        faults += [name for name in page.evaluate(_LOADED) if not name.startswith(own)]
        unexpected = [fault for fault in faults if not any(allowed in fault for allowed in allowed_errors)]
        assert not unexpected, unexpected


def assert_fits(page):
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), page.evaluate(_TOO_WIDE)


def visit_every_view(page):
    page.get_by_role("heading", level=1).wait_for()
    targets = page.locator('main a[href^="#/"]').evaluate_all("(links) => links.map((link) => link.hash)")
    for target in dict.fromkeys(targets):
        page.evaluate("(hash) => { location.hash = hash }", target)
        expect(page.locator("main .chart canvas").first).to_be_visible()
        assert_fits(page)
        yield page.locator("main").inner_text()
        page.locator("nav a").click()
        page.get_by_role("heading", name="What was judged").wait_for()


def saved_text(page, button):
    """What a button would save. Firefox does not tell its driver of downloads."""
    page.evaluate(
        """() => { URL.createObjectURL = (blob) => { window.saved = blob; return "#"; };
        HTMLAnchorElement.prototype.click = () => {}; }"""
    )
    button.click()
    return page.evaluate("window.saved.text()")


@contextlib.contextmanager
def console(data, *flags, python=sys.executable):
    """Gives the address that it prints, and its process."""
    command = [python, "-m", "nosgate", "console", "--data", data, "--port", "0", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield next(word for word in server.stdout.readline().split() if word.startswith("http")), server
        finally:
            server.terminate()
