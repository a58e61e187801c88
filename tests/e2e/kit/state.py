"""An appliance that keeps state, as its operator sees it."""

import re
import signal

from .appliance import wait_for

SETTINGS = {"state": "state", "api": {"socket": "api.sock"}}


def ready(appliance):
    wait_for(lambda: appliance.http("GET", "/readyz")[0] == 200, "the state to load")
    return appliance


def restart(appliance, how=signal.SIGKILL):
    assert appliance.stop(how) == (0 if how == signal.SIGTERM else -how)
    return ready(appliance.start())


def metric(appliance, name):
    text = appliance.http("GET", "/metrics")[1].decode()
    return float(re.search(rf"^capcache_\w*{name}\S* (\S+)$", text, re.MULTILINE)[1])


def alarm(appliance, name):
    return metric(appliance, rf'\{{\w+="{name}"') == 1


def route(imsi, kind):
    return f"/v1/subscribers/imsi-{imsi}/capabilities/{kind}"


def put(appliance, imsi, kind, capability):
    """Stores a capability, or with None deletes it. Gives whether that was acknowledged."""
    method = "DELETE" if capability is None else "PUT"
    status, body = appliance.http(method, route(imsi, kind), capability)
    assert status in (204, 507), body
    return status == 204


def get(appliance, imsi, kind):
    status, body = appliance.http("GET", route(imsi, kind))
    assert status in (200, 404), body
    return body if status == 200 else None
