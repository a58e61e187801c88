"""The metrics, the alert rules and the dashboard, against a real Prometheus."""

import contextlib
import http.client
import json
import re
import secrets
import shutil
from urllib.parse import urlencode

import yaml
from kit import N2, S1, Gb, Phone, wait_for
from kit.api import SOCKET, Api
from kit.group import Group, Redis
from kit.phone import new_tmsi
from kit.tools import ROOT, need, run

MONITORING = ROOT / "monitoring"
RULES = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"][0]["rules"]
LAYOUT = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
PANELS = [panel for item in LAYOUT for panel in [item, *item.get("panels", [])]]


def exercise(appliance):
    """On each link one hit and one miss, and a deletion."""
    gb, phone = Gb(appliance), Phone()
    gb.attach(phone)
    gb.ask(phone.tmsi)
    gb.ask(new_tmsi())
    for system in S1, N2:
        link = system(appliance)
        link.register(phone)
        link.service(phone)
        link.service(Phone(tmsi=new_tmsi()))
    appliance.http("DELETE", f"/v1/subscribers/{phone.imsi}/capabilities/eps")


def test_the_metrics_count_the_traffic_and_pass_promtool(new_api):
    need("promtool")
    api = new_api(state="state")
    exercise(api.appliance)
    metrics = api.metrics()
    for link in "gb", "s1", "n2":
        assert metrics[f'capcache_hits_total{{interface="{link}"}}'] == 1
        prefix = f'capcache_misses_total{{interface="{link}"'
        misses = {name: value for name, value in metrics.items() if value and prefix in name}
        assert misses == {f'{prefix},reason="unknown_subscriber"}}': 1}
    assert metrics['capcache_subscribers{worker="0"}'] == 2
    assert metrics["process_resident_memory_bytes"] > 1 << 20
    received = metrics['capcache_ran_received_frames_total{worker="0"}']
    api.await_metric('capcache_port_received_frames_total{port="ran"}', received)
    run("promtool", "check", "metrics", input=api.call("GET", "/metrics").body.decode())


def test_prometheus_scrapes_the_appliance_and_runs_every_query(new_appliance, box, tmp_path):
    need("prometheus", "promtool")
    tokens = {"token_file": "api.token", "metrics_token_file": "metrics.token"}
    # A long window keeps a busy machine from isolating the member.
    group = Group(new_appliance, [Redis(box, tmp_path).start()], window_ms=10_000)
    appliance = group.new(state="state")
    appliance.configure(api=SOCKET | tokens | {"listen": "127.0.0.1:9470"})
    folder = appliance.folder
    for name in tokens.values():
        (folder / name).write_text(secrets.token_hex(16) + "\n")
    shutil.copy(MONITORING / "alerts.yml", folder)
    job = (MONITORING / "prometheus.yml").read_text()
    (folder / "prometheus.yml").write_text(job.replace("15s", "1s"))
    run("promtool", "check", "config", folder / "prometheus.yml")
    options = "--config.file=prometheus.yml --storage.tsdb.path=data"
    options += " --web.listen-address=127.0.0.1:9090"
    box.start("prometheus", *options.split(), log=folder / "prometheus.log", cwd=folder)
    api = Api(appliance.start())
    api.await_metric("capcache_ready", 1)

    def query(text):
        text = text.replace("$instance", "127.0.0.1:9470").replace("$__rate_interval", "5m")
        connection = http.client.HTTPConnection("127.0.0.1", 9090)
        with box.entered(), contextlib.closing(connection), contextlib.suppress(ConnectionError):
            connection.request("GET", "/api/v1/query?" + urlencode({"query": text}))
            response = connection.getresponse()
            if response.status != 503:
                assert response.status == 200, (text, response.read())
                return json.load(response)["data"]["result"]

    # A rate needs a series to be scraped before and after it rises.
    for times in 1, 2:
        exercise(appliance)
        deleted = f'sum(capcache_events_total{{event="deleted",reason="api"}}) == {times}'
        wait_for(lambda deleted=deleted: query(deleted), "a scrape", pause=0.2)

    served = {series.split("{")[0] for series in api.metrics()}
    drawn = [target["expr"] for panel in PANELS for target in panel.get("targets", [])]
    for text in drawn + [rule["expr"] for rule in RULES]:
        assert set(re.findall(r"\b(?:capcache|process)_\w+", text)) <= served, text
    for text in drawn:
        assert query(text), f"{text} draws nothing"
    for rule in RULES:
        assert query(rule["expr"]) == [], f"{rule['alert']} fires on a healthy appliance"
        # A comparison with `bool` keeps its series, unless the labels of its operands do not match.
        assert query(re.sub(r" (==|<|>) ", r" \1 bool ", rule["expr"])), rule["alert"]

    appliance.stop()
    wait_for(lambda: query('ALERTS{alertname="CapcacheDown"}'), "the alert", pause=0.2)
