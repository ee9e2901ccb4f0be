"""The console's routes: the page, its data, and the owner's changes."""

import json
import threading
from collections.abc import Callable

import duckdb
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from nosgate.basics.errors import InputError, NosgateError, unknown
from nosgate.model.profiles import PROFILES
from nosgate.present.console.changes import CHANGES
from nosgate.present.console.details import detail_of
from nosgate.present.console.guard import refusal_of
from nosgate.present.console.overview import overview_of
from nosgate.present.pages.shell import console_html, content_policy
from nosgate.settings.load import validated
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

_MOST_BODY_BYTES = 4096


def console_app(site: Site) -> Starlette:
    """It is served behind a `Guard`."""
    html, reading_detail = console_html(site.name), threading.Lock()
    policy = f"{content_policy(has_script=True, may_fetch=True)}; frame-ancestors 'none'"

    def page(_request: Request) -> Response:
        return HTMLResponse(html, headers={"Content-Security-Policy": policy})

    def data(request: Request) -> Response:
        if (key := request.query_params.get("key", "overview")) == "overview":
            return _json_response(lambda: overview_of(site))
        if key == "profiles":
            return _json_response(lambda: {name: f"{each.means} {each.not_judged}" for name, each in PROFILES.items()})
        with reading_detail:  # one at a time, since each may take a gigabyte beside `watch`
            return _json_response(lambda: detail_of(site, key))

    async def change(request: Request) -> Response:
        # Without asking first, a browser lets no other site send JSON.
        if request.headers.get("content-type", "").partition(";")[0].strip() != "application/json":
            return refusal_of(request, 403, "A change must come from the console's own page, as JSON.")
        length = request.headers.get("content-length", "")
        if not length.isdecimal() or int(length) > _MOST_BODY_BYTES:
            return refusal_of(request, 413, f"A change needs a Content-Length of at most {_MOST_BODY_BYTES} bytes.")
        body = await request.body()
        return await run_in_threadpool(_json_response, lambda: _changed(site, request.path_params["action"], body))

    routes = [Route("/", page), Route("/api/data", data), Route("/api/{action}", change, methods=["POST"])]
    return Starlette(routes=routes)


def _changed(site: Site, action: str, body: bytes) -> dict[str, object]:
    if action not in CHANGES:
        raise unknown("change", action, CHANGES)
    try:
        fields = json.loads(body)
    except (ValueError, RecursionError):
        raise InputError("A change is one JSON object.") from None
    change = validated(CHANGES[action], fields, "change")
    with SiteDatabase(site) as database:
        return change.make(database)._asdict()


def _json_response(compute: Callable[[], object]) -> Response:
    try:
        document, status = compute(), 200
    except NosgateError as error:
        document, status = {"error": str(error)}, 400
    except duckdb.Error as error:
        document, status = {"error": f"The site's connections cannot be read: {str(error).splitlines()[0]}"}, 503
    except OSError as error:
        document, status = {"error": f"The site cannot be read or written: {error.strerror or error}."}, 503
    return Response(json.dumps(document, allow_nan=False), status, media_type="application/json")
