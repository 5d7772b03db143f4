"""The scheduler's side of the dashboard: it keeps what runs post, and serves the page."""

import asyncio
import importlib.resources
import weakref
from collections.abc import Callable
from typing import Any
from urllib.parse import urljoin

from thetasweep.pipeline.dashboard.as_source import AsFunction

FILES = {"page.html": "text/html", "page.js": "text/javascript", "page.css": "text/css"}
KEPT_RUNS = 8  # that have ended or fallen silent
LISTED_WORKERS = 48

# Whether each client has the page, and what is yet to be said of that.
_pages: weakref.WeakKeyDictionary[Any, tuple[bool, str]] = weakref.WeakKeyDictionary()


def decline(client: Any) -> None:
    """Keep a client's runs off the page."""
    _pages[client] = False, ""


def open_page(client: Any, say: Callable[[str], None], say_again: bool = False) -> bool:
    """Install the page on a scheduler, and return whether it is there. Says where, or why not.

    With `say_again`, the next call says it too, since `say` may not have shown it.
    """
    if client not in _pages:
        try:
            _pages[client] = True, f"Dashboard: {_install(client)}"
        except Exception as error:
            note = f"This scheduler cannot show the page /sweep: {error}. The run goes on."
            _pages[client] = False, note
    has_page, note = _pages[client]
    if note:
        say(note)
    _pages[client] = has_page, note if say_again else ""
    return has_page


def post(client: Any, seconds: float, **message: Any) -> bool:
    """Send an update. False if the scheduler does not know the run, and so needs all of it."""
    call = client.scheduler.thetasweep_post(**message)
    return asyncio.run_coroutine_threadsafe(call, client.loop.asyncio_loop).result(seconds)


def _install(client: Any) -> str:
    folder = importlib.resources.files(__package__)
    files = {name: (kind, (folder / name).read_bytes()) for name, kind in FILES.items()}
    prefix = client.run_on_scheduler(AsFunction(_serve), files, KEPT_RUNS, LISTED_WORKERS)
    if prefix is None:
        raise RuntimeError("it has no dashboard, or no bokeh")
    link = client.dashboard_link
    return urljoin(link, "sweep" if f"{prefix}/" in link else f"{prefix}/sweep")


def _serve(
    files: dict[str, tuple[str, bytes]], kept_runs: int, listed_workers: int, dask_scheduler: Any
) -> str | None:
    """Is sent to the scheduler as text. Returns the dashboard's prefix, if there is one."""
    import asyncio
    import base64
    import contextlib
    import itertools
    import json
    import re
    import time
    import uuid

    from tornado import web

    scheduler, server = dask_scheduler, dask_scheduler.http_application
    bokeh = next((app for app in server.applications if hasattr(app, "app_paths")), None)
    if bokeh is None:
        return None
    is_installed = hasattr(scheduler, "thetasweep_files")
    scheduler.thetasweep_files = files
    if is_installed:
        return bokeh.prefix
    runs: dict[str, dict[str, Any]] = {}
    numbers = itertools.count(1)
    instance, version, changed = uuid.uuid4().hex, 0, asyncio.Event()

    def take(run: str, store: str, outline: str, summary: str, pages: list[Any]) -> bool:
        nonlocal version
        version, now = version + 1, time.monotonic()
        if outline:
            for key in [key for key, other in runs.items() if store and other["store"] == store]:
                del runs[key]
            runs[run] = {"store": store, "outline": (version, outline), "pages": {}}
            runs[run]["number"] = next(numbers)
        if run not in runs:
            return False
        runs[run] |= {"summary": json.loads(summary), "heard": now}
        for number, data in pages:
            runs[run]["pages"][number] = version, b'"%d":"%b"' % (number, base64.b64encode(data))
        over = [
            key
            for key, other in runs.items()
            if other["summary"]["state"] != "running" or now - other["heard"] > 600
        ]
        for key in over[:-kept_runs]:
            del runs[key]
        changed.set()
        changed.clear()
        return True

    def joined(fields: dict[str, Any], last: bytes) -> bytes:
        """A JSON object whose last field is encoded already, since pages are large."""
        return b"%b,%b}" % (json.dumps(fields).encode()[:-1], last)

    def describe(key: str, since: int) -> bytes:
        run = runs[key]
        fields = {
            "id": key,
            "number": run["number"],
            "outline": run["outline"][1] if run["outline"][0] > since else None,
            "summary": run["summary"],
            "age": time.monotonic() - run["heard"],
        }
        pages = b",".join([data for at, data in run["pages"].values() if at > since])
        return joined(fields, b'"pages":{%b}' % pages)

    class Handler(web.RequestHandler):
        def set_default_headers(self) -> None:
            self.set_header("Content-Security-Policy", "default-src 'self'")
            self.set_header("X-Content-Type-Options", "nosniff")
            self.set_header("Cache-Control", "no-store")

        def compute_etag(self) -> None:
            return None

    class File(Handler):
        def get(self, name: str = "page.html") -> None:
            kind, data = scheduler.thetasweep_files[name]
            self.set_header("Content-Type", f"{kind}; charset=utf-8")
            self.write(data)

    class State(Handler):
        async def get(self) -> None:
            """What has changed since an earlier answer's cursor. It waits a while for that."""
            found = re.fullmatch(instance + r"-(\d{1,18})", self.get_argument("since", ""))
            since = int(found[1]) if found else -1
            if since == version:
                with contextlib.suppress(asyncio.TimeoutError):  # its own class in Python 3.10
                    await asyncio.wait_for(changed.wait(), 3)
            workers = [
                {
                    "name": str(worker.name),
                    "address": worker.address,
                    "threads": worker.nthreads,
                    "cpu": worker.metrics.get("cpu", 0),
                    "memory": worker.metrics.get("memory", 0),
                }
                for worker in itertools.islice(scheduler.workers.values(), listed_workers)
            ]
            fields = {
                "cursor": f"{instance}-{version}",
                "workers": workers,
                "processes": len(scheduler.workers),
                "threads": scheduler.total_nthreads,
            }
            described = b",".join([describe(key, since) for key in runs])
            self.set_header("Content-Type", "application/json")
            self.write(joined(fields, b'"runs":[%b]' % described))

    root = re.escape(bokeh.prefix) + "/sweep"
    routes: list[Any] = [
        (root, File),
        (root + "/", web.RedirectHandler, {"url": "../sweep"}),
        (root + r"/(page\.js|page\.css)", File),
        (root + "/state", State),
    ]
    server.add_handlers(".*$", routes)
    scheduler.handlers["thetasweep_post"] = take
    # Dask's pages share one list for their menu, which has no public name.
    with contextlib.suppress(AttributeError, LookupError):
        status = bokeh._applications["/status"].application.handlers[0]
        status._func.args[1]["pages"].insert(0, "sweep")
    return bokeh.prefix
