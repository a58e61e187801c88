"""Headless Chromium, driven through the DevTools protocol on a pipe.

    browser.open(report.as_uri())
    assert MARKUP in browser.text()
    browser.look("report")

With $CAPCACHE_SCREENSHOTS naming a folder, `look` leaves its pictures there.
"""

import base64
import json
import os
import select
import shutil
import signal
import subprocess
from pathlib import Path

from .appliance import PATIENCE, wait_for
from .tools import missing

# Leaves any element, attribute or comment, and makes elements that no page has of its own.
MARKUP = """'"></title></script><!-- --><img src=x onerror=alert(1)><u>&amp;"""
WIDTHS = {"phone": 375, "desktop": 1280}
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--hide-scrollbars",
]


class Browser:
    """One tab. It is in the network namespace of the thread that makes it."""

    def __init__(self, folder, *flags):
        program = shutil.which("chromium-headless-shell") or shutil.which("chromium")
        if not program:
            missing("chromium-headless-shell")
        # Chromium does not start as root with its sandbox.
        flags += ("--no-sandbox",) if os.geteuid() == 0 else ()
        command = [program, *FLAGS, *flags, f"--user-data-dir={folder / 'chromium'}"]
        with open(folder / "chromium.log", "ab") as log:
            self.process = subprocess.Popen(
                ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >&2', "sh", *command],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                bufsize=0,
                start_new_session=True,
            )
        # Script errors and breaches of the page's policy; the method and URL of each request.
        self.errors, self.requests = [], []
        self._unread, self._calls, self._session = b"", 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in "Page", "Runtime", "Log", "Network":
            self.call(f"{domain}.enable")
        self.resize(WIDTHS["desktop"])

    def call(self, method, **params):
        self._calls += 1
        message = {"id": self._calls, "method": method, "params": params, **self._session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (reply := self._read()).get("id") != self._calls:
            self._notice(reply.get("method"), reply.get("params"))
        assert "error" not in reply, (method, reply["error"])
        return reply["result"]

    def _read(self):
        while b"\0" not in self._unread:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], "Chromium is silent"
            piece = self.process.stdout.read(1 << 20)
            assert piece, "Chromium ended; see chromium.log"
            self._unread += piece
        message, self._unread = self._unread.split(b"\0", 1)
        return json.loads(message)

    def _notice(self, method, params):
        assert method != "Page.javascriptDialogOpening", "markup ran as a script"
        if method == "Runtime.exceptionThrown":
            self.errors.append(params["exceptionDetails"])
        elif method == "Log.entryAdded":
            entry = params["entry"]
            if entry["level"] == "error" and entry["source"] != "network":
                self.errors.append(entry["text"])
        elif method == "Network.requestWillBeSent":
            request = params["request"]
            if not request["url"].startswith("data:"):
                self.requests.append((request["method"], request["url"]))

    def open(self, url):
        self.evaluate("window.left = true")
        assert "errorText" not in (result := self.call("Page.navigate", url=url)), result
        self.wait("!window.left && document.readyState == 'complete'")

    def evaluate(self, script):
        done = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in done, done["exceptionDetails"]
        return done["result"].get("value")

    def wait(self, script):
        def holds():
            value = self.evaluate(script)
            assert not self.errors
            return value

        return wait_for(holds, script, pause=0.05)

    def text(self, selector="body"):
        """What a reader sees in the first element that matches."""
        return self.evaluate(f"{_find(selector)}?.innerText")

    def texts(self, selector):
        found = f"document.querySelectorAll({json.dumps(selector)})"
        return self.evaluate(f"[...{found}].map((node) => node.innerText)")

    def wait_text(self, text, selector="body"):
        self.wait(f"{_find(selector)}?.innerText.includes({json.dumps(text)})")

    def click(self, selector):
        self.wait(f"!!{_find(selector)}")
        self.evaluate(f"{_find(selector)}.click()")

    def enter(self, selector, text):
        """Types over what a field holds, and presses Enter."""
        self.wait(f"!!{_find(selector)}")
        self.evaluate(f"{_find(selector)}.focus(); {_find(selector)}.select()")
        self.call("Input.insertText", text=text)
        self.call("Input.dispatchKeyEvent", type="keyDown", key="Enter", text="\r")

    def resize(self, width):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def look(self, name):
        """Checks that the page drew without error, took no text for markup, and fits each width."""
        assert self.text("main")
        assert not self.errors
        assert not self.texts("img, u")
        for label, width in WIDTHS.items():
            self.resize(width)
            if folder := os.environ.get("CAPCACHE_SCREENSHOTS"):
                self.screenshot(Path(folder) / f"{name}-{label}.png")
            assert self.evaluate("document.documentElement.scrollWidth") <= width, label
        for fault in "undefined", "NaN", "[object Object]":
            assert fault not in self.text()

    def screenshot(self, path):
        size = self.call("Page.getLayoutMetrics")["cssContentSize"] | {"scale": 1}
        picture = self.call("Page.captureScreenshot", captureBeyondViewport=True, clip=size)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(base64.b64decode(picture["data"]))

    def close(self):
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()


def _find(selector):
    return f"document.querySelector({json.dumps(selector)})"
