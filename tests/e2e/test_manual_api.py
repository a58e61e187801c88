"""The commands and settings in the manual's pages on the API and on monitoring, run as written."""

import json
import os
import re
import signal
import tomllib

import pytest
from kit import Gb, wait_for
from kit.tools import CAPCACHE, ROOT, need

ENVIRONMENT = {"PATH": f"{CAPCACHE.parent}:{os.environ['PATH']}"}


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.fixture
def appliance(new_appliance):
    need("curl", "openssl")
    return new_appliance(**tomllib.loads(blocks("api.md", "toml")[0])).start()


def shell(appliance, *scripts):
    script = "".join(scripts)
    return appliance.box.run("bash", "-ec", script, cwd=appliance.folder, env=ENVIRONMENT).stdout


def restart(appliance, api_keys):
    appliance.stop()
    appliance.configure(api=tomllib.loads(api_keys))
    appliance.start()


def test_the_page_on_the_api(appliance):
    *on_the_socket, make_secrets, over_tls = blocks("api.md", "sh")
    subscriber, page = map(json.loads, shell(appliance, *on_the_socket).splitlines())
    shown = json.loads(blocks("api.md", "json")[0])
    subscriber["systems"]["gprs"]["last_seen"] = shown["systems"]["gprs"]["last_seen"]
    assert subscriber == shown
    assert len(page["subscribers"]) == 2
    assert Gb(appliance).ask(0xC000_0001).supplied() == (shown["imsi"], b"\x12\x91\x95\x80")

    shell(appliance, make_secrets)
    restart(appliance, blocks("api.md", "toml")[1])
    listed, top = shell(appliance, over_tls).split("\n", 1)
    assert json.loads(listed)["subscribers"] == []
    assert "ready" in top


def test_the_page_on_monitoring(appliance):
    make_token, top, trace, make_metrics_token = blocks("monitoring.md", "sh")
    shell(appliance, make_token, make_metrics_token)
    keys = blocks("monitoring.md", "toml")[0] + 'metrics_token_file = "metrics.token"'
    restart(appliance, keys)
    curl = 'curl -sSf -H "Authorization: Bearer $(cat {}.token)" http://127.0.0.1:9470/{}\n'
    assert shell(appliance, curl.format("api", "")).startswith("<!doctype html>")
    assert "capcache_ready 1" in shell(appliance, curl.format("metrics", "metrics"))
    assert "HIT RATE" in shell(appliance, top)

    log = appliance.folder / "trace.log"
    tracing = appliance.box.start(*trace.split(), log=log, cwd=appliance.folder, env=ENVIRONMENT)
    wait_for(lambda: "Tracing until Ctrl-C" in log.read_text(), "the trace")
    tracing.send_signal(signal.SIGTERM)
    assert "would not be supplied (unknown_subscriber)" in log.read_text()
