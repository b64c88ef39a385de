"""Headless Chromium, driven by its DevTools protocol over a pipe. It opens local files only."""

import json
import os
import select
import shutil
import signal
import sys
from contextlib import suppress
from subprocess import DEVNULL, PIPE, Popen

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)

_FLAGS = [
    "--headless",
    "--no-sandbox",  # Containers have none to offer.
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
    "--window-size=1200,1400",
]
# Chromium wants the pipe at descriptors 3 and 4.
_START = """
import os, sys
os.dup2(0, 3), os.dup2(1, 4), os.dup2(2, 1)
os.execv(sys.argv[1], sys.argv[1:])
"""
_PATIENCE = 120


class Browser:
    def __init__(self, profile):
        command = [sys.executable, "-c", _START, CHROMIUM, *_FLAGS, f"--user-data-dir={profile}"]
        pipes = {"stdin": PIPE, "stdout": PIPE, "stderr": DEVNULL, "bufsize": 0}
        self.process = Popen(command, start_new_session=True, **pipes)
        self.unread, self.events, self.session = b"", [], {}

    def connect(self):
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def close(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()

    def call(self, method, **params):
        message = {"id": 1, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while "id" not in (answer := self._receive()):
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self._seen("Page.loadEventFired"):
            self._receive()

    def value(self, expression):
        answer = self.call(
            "Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def each(self, selector, expression="e.textContent"):
        return self.value(f"[...document.querySelectorAll({selector!r})].map(e => {expression})")

    def place(self, selector):
        """Scroll to an element, and give its rectangle in the window."""
        return self.value(
            f"{{const e = document.querySelector({selector!r});"
            "e.scrollIntoView({block: 'center'}); e.getBoundingClientRect().toJSON()}"
        )

    def click(self, selector, across=0.5):
        box = self.place(selector)
        at = {"x": box["x"] + across * box["width"], "y": box["y"] + box["height"] / 2}
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **at)

    def troubles(self):
        """Errors, dialogs, and anything but itself that the page tried to load."""
        urls = [event["request"]["url"] for event in self._seen("Network.requestWillBeSent")]
        kinds = ("Runtime.exceptionThrown", "Log.entryAdded", "Page.javascriptDialogOpening")
        outside = [url for url in urls[1:] if not url.startswith("data:")]
        return outside + [event for kind in kinds for event in self._seen(kind)]

    def _seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def _receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], _PATIENCE)[0], "Chromium hangs"
            more = self.process.stdout.read(2**20)
            assert more, "Chromium has ended"
            self.unread += more
        text, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(text))
        return self.events[-1]
