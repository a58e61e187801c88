"""The status page at `/`, in headless Chromium."""

import contextlib
import http.client
import json
import random
import secrets
import signal

import pytest
from kit import N2, RAN, S1, Gb, Path, Phone, wait_for
from kit.api import SOCKET, Api, temporary
from kit.browser import MARKUP, Browser
from kit.phone import new_tmsi
from kit.tools import capcache, need, run
from kit.values import Values
from pycrate_asn1dir import RRCLTE
from test_api_access import TCP, TLS, certificate, token

URL = "http://127.0.0.1:9470/"

# Puts markup in each text of each JSON answer, in the names of alarms, and in the metrics' labels.
WITH_MARKUP = """
const markup = %s, real = window.fetch;
const mark = (key, value) => {
    if (typeof value === "string") return /^\\d{4}-.*Z$/.test(value) ? value : markup;
    return ["alarms", "waiting"].includes(key) ? {[markup]: markup} : value;
};
window.fetch = async (path, options) => {
    const response = await real(path, options);
    const change = path === "metrics"
        ? (line) => line.replace(/(version|mode|reason|port)="[^"]*"/g, '$1="<u>$1</u>"')
        : (line) => line && JSON.stringify(JSON.parse(line, mark));
    let rest = "";
    const lines = new TransformStream({transform(text, out) {
        const whole = (rest + text).split("\\n");
        rest = whole.pop();
        whole.forEach((line) => out.enqueue(change(line) + "\\n"));
    }});
    const text = response.body.pipeThrough(new TextDecoderStream()).pipeThrough(lines);
    return new Response(text.pipeThrough(new TextEncoderStream()), response);
};
"""


def lte_capability(*bands):
    """What a category 4 phone with these bands reports."""
    rrc = RRCLTE.EUTRA_RRC_Definitions
    fixed = {
        "ue-Category": lambda: 4,
        "supportedBandListEUTRA": lambda: [{"bandEUTRA": n, "halfDuplex": False} for n in bands],
    }
    values = Values(random.Random(1), fixed)
    values.present = lambda field: not field._opt
    eutra = rrc.UE_EUTRA_Capability.to_uper(values.of(rrc.UE_EUTRA_Capability))
    containers = [{"rat-Type": "eutra", "ueCapabilityRAT-Container": eutra}]
    information = {
        "rrc-TransactionIdentifier": 0,
        "criticalExtensions": (
            "c1",
            ("ueCapabilityInformation-r8", {"ue-CapabilityRAT-ContainerList": containers}),
        ),
    }
    access = {"ue-RadioAccessCapabilityInfo": ("UECapabilityInformation", information)}
    return RRCLTE.EUTRA_InterNodeDefinitions.UERadioAccessCapabilityInformation.to_uper(
        {"criticalExtensions": ("c1", ("ueRadioAccessCapabilityInformation-r8", access))}
    )


def refuse_an_enriched_setup(link):
    """The eNB cannot unpack a setup to which a capability was added."""
    link.register(phone := Phone())
    ue = link.request_service(phone)
    assert ue.context_setup(respond=False).supplied() == phone.capability
    cause = {2: ("protocol", "transfer-syntax-error")}
    ue.send(RAN, "InitialContextSetupFailure", cause)


@pytest.fixture
def tab(box, tmp_path):
    """A browser on the appliance's host. It takes the tests' self-signed certificates."""
    with box.entered():
        browser = Browser(tmp_path, "--ignore-certificate-errors")
    with contextlib.closing(browser):
        yield browser
        assert {method for method, _ in browser.requests} <= {"GET"}
        assert all(url.split("/")[2].endswith(":9470") for _, url in browser.requests)


@pytest.fixture
def new_site(new_appliance):
    """Starts an appliance that listens on TCP. Gives a client of its socket, and its token."""

    def make(**settings):
        appliance = new_appliance(api=SOCKET | TCP, **settings)
        secret = token(appliance.folder)
        return Api(appliance.start()), secret

    return make


def sign_in(tab, secret):
    tab.open(URL)
    tab.wait_text("needs its token")
    tab.enter("#token", secret)
    tab.wait_text("Counted at", "#inventory")


def rows(tab, selector):
    return [" ".join(row.split()) for row in tab.texts(f"{selector} tbody tr")]


def test_over_tls_the_page_asks_for_the_token_and_shows_an_empty_appliance(new_appliance, tab):
    appliance = new_appliance(api=TLS | {"metrics_token_file": "metrics.token"})
    full, metrics = token(appliance.folder), token(appliance.folder, "metrics.token")
    certificate(appliance.folder, "api")
    appliance.start()

    tab.open("https://localhost:9470/")
    tab.wait_text("needs its token")
    tab.look("page-token")
    for wrong, cause in (secrets.token_hex(16), "not the token"), (metrics, "only /metrics"):
        tab.enter("#token", wrong)
        tab.wait_text(cause)
        assert "Hit rate" not in tab.text()

    tab.enter("#token", f" {full} ")
    tab.wait_text("no subscriber has a radio capability", "#inventory")
    tab.wait_text("Ready, with no alarm")
    assert "There has been no miss" in tab.text("#misses")
    assert "No radio node is backed off" in tab.text("#radio-nodes")
    assert "No state is kept" in tab.text("#storage")
    tab.look("page-empty")
    assert not any(full in url for _, url in tab.requests)

    tab.open("https://localhost:9470/")
    tab.wait_text("Ready, with no alarm")
    appliance.stop()
    tab.wait_text("The appliance does not answer", "#health")
    appliance.start()
    tab.wait_text("Ready, with no alarm")
    tab.click("#forget")
    tab.wait_text("needs its token")
    assert tab.evaluate("sessionStorage.length") == 0


def test_without_the_token_the_page_has_status_401_and_nothing_of_the_appliance(new_site, box):
    api, secret = new_site()

    def get(path, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", 9470)
        with box.entered(), contextlib.closing(connection):
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
            assert response.headers["X-Frame-Options"] == "DENY"
            return response.status, response.headers.get_content_type(), response.read()

    page = api.call("GET", "/").body
    assert get("/", Authorization=f"Bearer {secret}") == (200, "text/html", page)
    assert get("/", Accept="text/html") == (401, "text/html", page)
    assert get("/")[:2] == (401, "application/problem+json")
    assert get("/v1/rates", Accept="text/html")[:2] == (401, "application/problem+json")


def test_the_page_shows_the_traffic_a_subscriber_and_its_trace(new_site, tab):
    api, secret = new_site(state="state")
    gb, s1, n2 = Gb(api.appliance), S1(api.appliance), N2(api.appliance)
    phone, other = Phone(capability=lte_capability(3, 20)), Phone(capability=lte_capability(3, 7))
    stranger = Phone(tmsi=new_tmsi())
    n2.register(other_5g := Phone())
    n2.service(other_5g)
    gb.attach(phone)
    gb.ask(phone.tmsi)
    for own in phone, other:
        s1.register(own, masked=True)
    for own in phone, other, other, stranger:
        s1.service(own, masked=True)

    sign_in(tab, secret)
    assert [row.split()[:4] for row in rows(tab, "#links")] == [
        ["Gb", "1", "0", "100%"],
        ["S1", "3", "1", "75%"],
        ["N2", "1", "0", "100%"],
    ]
    assert tab.texts("#misses code") == ["unknown_subscriber"]
    tab.wait_text("83.3%", "#figures .tile")
    assert len(tab.texts("#charts svg")) == 3
    assert tab.texts("#inventory .card:nth-child(2) .bar")[0].split() == ["b3", "266.7%"]
    assert phone.imeisv[:8] in tab.text("#inventory")
    assert "Journal" in tab.text("#storage")

    tab.enter("#identity", temporary(s1, stranger))
    tab.wait_text("No record is held", "#subscriber")
    tab.enter("#identity", phone.imsi)
    tab.wait_text(f"IMSI {phone.imsi}", "#subscriber")
    for shown in "Would be supplied", temporary(s1, phone), "b3, b20", "gprs multislot class 12":
        assert shown in tab.text("#subscriber")
    assert phone.capability.hex() in tab.evaluate("subscriber.textContent")

    tab.click("#start-trace")
    tab.wait_text("Waiting for a message", "#trace")
    s1.service(other, masked=True)
    s1.service(phone, masked=True)
    tab.wait_text(f"enriched eps, {len(phone.capability)} octets", "#trace")
    assert temporary(s1, other) not in tab.text("#trace")
    tab.look("page")
    tab.click("#start-trace")
    tab.wait_text(f"Trace of {phone.imsi} ended", "#trace")
    api.await_metric("capcache_api_watchers", 0)

    tab.click("button.choice:last-child")
    tab.wait_text("Last hour", "[aria-pressed=true]")
    assert ("GET", f"{URL}v1/rates?seconds=3600") in tab.requests


def test_a_backed_off_radio_node_shows_in_the_api_metrics_alarm_top_and_page(new_site, tab):
    need("promtool")
    api, secret = new_site()
    assert api.get("/v1/radio-nodes") == {"backed_off": []}
    healthy = S1(api.appliance)
    healthy.register(phone := Phone())
    assert healthy.service(phone).supplied() == phone.capability
    refuse_an_enriched_setup(S1(api.appliance, Path(ran="10.0.0.7")))

    (node,) = wait_for(lambda: api.get("/v1/radio-nodes")["backed_off"], "the back-off")
    assert (node["address"], node["vlan"], node["cause"]) == ("10.0.0.7", None, "refused")
    assert node["max_octets"] < len(phone.capability)
    assert node["until"] > node["since"]
    alarm = wait_for(lambda: api.get("/healthz")["alarms"].get("radio_node_backoff"), "the alarm")
    assert alarm.endswith("10.0.0.7 (refused)")

    metrics, labels = api.metrics(), 'address="10.0.0.7",vlan="0"'
    assert metrics["capcache_backed_off_radio_nodes"] == 1
    assert metrics[f"capcache_radio_node_growth_limit_bytes{{{labels}}}"] == node["max_octets"]
    labels += ',cause="refused",fragments="sent"'
    assert metrics[f"capcache_radio_node_backoff_seconds{{{labels}}}"] > 0
    run("promtool", "check", "metrics", input=api.call("GET", "/metrics").body.decode())

    top = capcache("top", "-d", "0.1", "--socket", api.path).stdout
    lines = [line.split()[:4] for line in top.splitlines()]
    assert ["10.0.0.7", "refused", str(node["max_octets"]), "sent"] in lines

    sign_in(tab, secret)
    (row,) = rows(tab, "#radio-nodes")
    assert row.startswith(
        f"10.0.0.7 refused {node['explanation']} up to {node['max_octets']} octets"
    )
    assert "10.0.0.7 (refused)" in tab.text("#health")
    tab.look("page-backed-off")


def test_an_identity_of_two_subscribers_offers_their_nodes(new_site, tab):
    api, secret = new_site()
    tmsi, phones = new_tmsi(), [Phone(), Phone()]
    for core, phone in zip(("10.0.0.100", "10.0.0.101"), phones, strict=True):
        Gb(api.appliance, Path(core=core)).attach(phone, tmsi=tmsi)

    sign_in(tab, secret)
    tab.enter("#identity", f"tlli-{tmsi:08x}")
    tab.wait_text("Several core nodes", "#subscriber")
    offered = [row.split()[1] for row in rows(tab, "#subscriber")]
    assert sorted(offered) == [phone.imsi for phone in phones]
    tab.click("#subscriber button")
    tab.wait_text(f"IMSI {offered[0]}", "#subscriber")


def test_markup_in_an_alarm_or_a_search_is_shown_as_text(new_site, tab):
    api, secret = new_site(group={"servers": ["redis://127.0.0.1:6379"]})
    api.appliance.config.write_text(f"{json.dumps(MARKUP)} = 1\n")
    api.appliance.process.send_signal(signal.SIGHUP)
    cause = wait_for(lambda: api.get("/healthz")["alarms"].get("configuration"), "the alarm")
    assert "<img src=x" in cause

    sign_in(tab, secret)
    for shown in "<img src=x onerror=alert(1)>", "Not ready: group", "unreachable":
        tab.wait_text(shown)
    tab.enter("#identity", MARKUP)
    tab.wait_text(MARKUP, "#subscriber")
    tab.click("#start-trace")
    tab.wait_text("ended", "#trace")
    assert MARKUP in tab.text("#trace")
    tab.look("page-alarms")


def test_markup_in_every_text_of_every_answer_is_shown_as_text(new_site, tab):
    api, secret = new_site()
    gb, s1, phone = Gb(api.appliance), S1(api.appliance), Phone()
    gb.attach(phone)
    s1.register(phone, masked=True)
    gb.ask(new_tmsi())
    refuse_an_enriched_setup(S1(api.appliance, Path(ran="10.0.0.7")))

    tab.call("Page.addScriptToEvaluateOnNewDocument", source=WITH_MARKUP % json.dumps(MARKUP))
    sign_in(tab, secret)
    tab.enter("#identity", phone.imsi)
    tab.click("#start-trace")
    tab.wait_text("Waiting for a message", "#trace")
    s1.service(phone)
    for part in "#health", "#radio-nodes", "#inventory", "#subscriber", "#trace tbody":
        tab.wait_text(MARKUP, part)
    for part in "header", "#misses", "#ports":
        assert "<u>" in tab.text(part)
    tab.look("page-markup")
