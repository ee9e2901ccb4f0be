"""Put the files of `web/` together into one page, which loads nothing and may run nothing but its own script."""

import base64
import functools
import gzip
import hashlib
import json
import re
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2

from nosgate.present.pages.story import Overview
from nosgate.store.files import Document

_LIBRARIES = ("preact.js", "preact-hooks.js", "htm.js", "uplot.js")
# Each imports only from those before it. A page that is opened as a file cannot load modules, so they are joined into
# one script, and all their top-level names must differ. A test holds them to both.
MODULES = (
    "format",
    "ui",
    "source",
    "table",
    "chart",
    "actions",
    "cards",
    "traffic",
    "overview",
    "evidence",
    "device",
    "app",
)
_IMPORT_OR_EXPORT = re.compile(r"^import [^;]*;\n|^export ", re.MULTILINE)


def _web_file(name: str) -> str:
    return files("nosgate.present.pages").joinpath("web", *name.split("/")).read_text(encoding="utf-8")


@functools.cache
def _style() -> str:
    return _web_file("vendor/uplot.css") + _web_file("page.css")


@functools.cache
def _script() -> str:
    own = "\n".join(_IMPORT_OR_EXPORT.sub("", _web_file(f"{name}.js")) for name in MODULES)
    libraries = ";\n".join(_web_file(f"vendor/{name}") for name in _LIBRARIES)
    return f'/*\n{_web_file("vendor/LICENSES.txt")}\n*/\n{libraries};\n(() => {{\n"use strict";\n{own}}})();'


def design_version() -> str:
    """It changes with the page's script or style, so that a stored report is written again."""
    return _hash_source(_script() + _style())


def content_policy(has_script: bool, may_fetch: bool = False) -> str:
    directives = {
        "default-src": "'none'",
        "style-src": _hash_source(_style()),
        "img-src": "data:",
        "base-uri": "'none'",
        "form-action": "'none'",
        **({"script-src": _hash_source(_script()), "require-trusted-types-for": "'script'"} if has_script else {}),
        **({"connect-src": "'self'"} if may_fetch else {}),
    }
    return "; ".join(f"{name} {sources}" for name, sources in directives.items())


def report_html(overview: Overview, details: Mapping[str, Document]) -> str:
    """Each detail is packed by itself, so that the browser unpacks only what is opened."""
    packed = {key: _packed(document) for key, document in {"overview": overview, **details}.items()}
    title = f"{overview['name']}: {overview['headline']} · nosgate"
    return _rendered("app.html", title, content_policy(True), overview=overview, packed=packed, script=_script())


def console_html(site_name: str) -> str:
    return _rendered("app.html", f"{site_name} · nosgate", content_policy(True, True), packed={}, script=_script())


def article_html(page: Any) -> str:
    """A `Page` of `nosgate.paper.report.page`, which needs no script."""
    return _rendered("article.html", page.title, content_policy(False), page=page)


def _rendered(template: str, title: str, policy: str, **values: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.FunctionLoader(_web_file), autoescape=True, trim_blocks=True)
    return environment.get_template(template).render(title=title, policy=policy, style=_style(), **values)


def _packed(document: object) -> str:
    text = json.dumps(document, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


def _hash_source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
