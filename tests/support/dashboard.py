"""A cluster with a dashboard, and two readers of its page /sweep: plain HTTP, and Chromium."""

import base64
import json
import math
import shutil
import subprocess
import urllib.request

import numpy as np
import pytest
from support.clusters import local_client
from support.processes import wait_until

BROWSERS = ("chromium", "chromium-browser", "google-chrome")


def dashboard_client(**scheduler_options):
    return local_client(1, threads=2, scheduler=scheduler_options)


def address(client, path="sweep"):
    return f"http://127.0.0.1:{client.cluster.scheduler.http_server.port}/{path}"


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as page:
        return page.read().decode()


def shown(client, title=None):
    """The latest run's outline and summary, and each column of its table."""
    runs = json.loads(fetch(address(client, "sweep/state")))["runs"]
    runs = [json.loads(run["outline"]) | run["summary"] | {"pages": run["pages"]} for run in runs]
    if not (runs := [run for run in runs if title in (None, run["title"])]):
        return {}
    run = runs[-1]
    shape = [len(base64.b64decode(axis["values"])) // 8 for axis in run["axes"]]
    table = np.zeros((math.prod(shape), len(run["columns"])), "<f4")
    for page, data in run["pages"].items():
        values, start = np.frombuffer(base64.b64decode(data), "<f4"), int(page) * run["page"]
        table.reshape(-1)[start * table.shape[-1] :][: values.size] = values
    steps = (axis["step"] for axis in run["axes"])
    table = table[sum(index * step for index, step in zip(np.indices(shape), steps, strict=True))]
    return run | {"tiles": dict(zip(run["columns"], np.moveaxis(table, -1, 0), strict=True))}


class Browser:
    """Headless Chromium, driven through its pipes. It can resolve no name."""

    def __init__(self, folder):
        if not (program := next(filter(None, map(shutil.which, BROWSERS)), None)):
            pytest.skip(f"no browser: none of {', '.join(BROWSERS)} is on the PATH")
        options = (
            "--headless --no-sandbox --disable-gpu --remote-debugging-pipe --no-proxy-server "
            "--disable-background-networking --disable-component-update --window-size=1200,900"
        )
        command = [program, *options.split(), f"--user-data-dir={folder}"]
        command.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self.events, self._session = [], {}

    def __enter__(self):
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Network", "Runtime"):
            self.call(f"{domain}.enable")
        return self

    def __exit__(self, *_):
        self._process.terminate()
        self._process.communicate()

    def call(self, method, **params):
        message = {"id": 1, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while True:
            data = bytearray()
            while (byte := self._process.stdout.read(1)) not in b"\0":
                data += byte
            if "id" in (answer := json.loads(data)):
                return answer.get("result", {})
            self.events.append(answer)

    def evaluate(self, code):
        answer = self.call("Runtime.evaluate", expression=code, returnByValue=True)
        return answer.get("result", {}).get("value")

    def text(self, selector):
        return self.evaluate(f"document.querySelector({selector!r}).innerText")

    def click(self, selector, x, y):
        """`x` and `y` are shares of the element's width and height."""
        node = f"document.querySelector({selector!r})"
        box = self.evaluate(f"{node}.scrollIntoView(), {node}.getBoundingClientRect().toJSON()")
        at = {"x": box["x"] + x * box["width"], "y": box["y"] + y * box["height"]}
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **at)

    def press(self, key):
        for kind in ("keyDown", "keyUp"):
            code = 9 if key == "Tab" else 0
            self.call("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)

    def wait_for(self, text):
        wait_until(lambda: text in (self.evaluate("document.body.innerText") or ""), repr(text), 60)
