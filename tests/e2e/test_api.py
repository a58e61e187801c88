"""Subscribers through the API, and what the wire then sees."""

import json
import os
import signal
import threading

import pytest
from kit import S1, Gb, Path, Phone, octets, wait_for
from kit.api import OCTETS, temporary
from kit.phone import new_tmsi
from openapi_spec_validator import validate

IMSI = "imsi-001010000000001"
CORE = max(os.sched_getaffinity(0))
workers = pytest.mark.parametrize("dpdk", [{}, {"cores": [CORE] * 3}], ids=["1", "3"])


def supply(api, phone, system):
    verdict = api.subscriber(phone.imsi)["systems"][system]["supply"]
    return verdict["verdict"], verdict["reason"]


def test_the_document_is_valid_openapi(api):
    validate(api.get("/openapi.json"))
    assert api.get("/healthz") == {"status": "ok", "alarms": {}}
    assert api.get("/readyz") == {"status": "ready"}


def test_readiness_names_what_is_awaited_while_the_rest_is_served(new_api):
    api = new_api(group={"servers": ["redis://127.0.0.1:6379"]})
    response = api.call("GET", "/readyz")
    assert response.problem == (503, "not_ready")
    assert response.json()["waiting"]["group"]
    assert api.metrics()["capcache_ready"] == 0
    assert api.get("/healthz")["status"] == "ok"
    api.put(IMSI, "eps", b"held")
    api.bind(IMSI, "s-tmsi-01c0000001")
    assert api.subscriber(IMSI)["systems"]["eps"]["supply"]["reason"] == "group_unreachable"


def test_each_kind_is_put_read_and_deleted_by_itself(api):
    kinds = api.document["components"]["schemas"]["Kind"]["enum"]
    held = {kind: octets(2) for kind in kinds if not kind.endswith("qmc-config")}
    held |= {"gprs": octets(255), "5gs": octets(65536)}
    for kind, value in held.items():
        api.put(IMSI, kind, value)
    shown = api.subscriber(IMSI)["capabilities"]
    assert {kind: bytes.fromhex(one["hex"]) for kind, one in shown.items()} == held
    assert "cannot be decoded" in shown["eps"]["decoded"]["error"]
    for kind, value in held.items():
        assert api.capability("GET", IMSI, kind).body == value
        assert api.capability("DELETE", IMSI, kind).status == 204
        assert api.capability("GET", IMSI, kind).status == 404
    assert api.call("GET", f"/v1/subscribers/{IMSI}").problem == (404, "unknown_subscriber")
    assert api.capability("DELETE", IMSI, "eps").status == 204
    assert api.get("/v1/subscribers") == {"subscribers": [], "next_cursor": None}


def test_a_bad_request_names_its_cause_and_changes_nothing(api):
    api.put(IMSI, "gprs", b"kept")
    own, bindings = f"/v1/subscribers/{IMSI}", "/v1/bindings"
    gprs, good = f"{own}/capabilities/gprs", {"imsi": IMSI, "temporary": "tlli-c0000001"}
    before = api.subscriber(IMSI)
    for method, path, body, headers, status, cause in [
        ("PUT", gprs, b"", OCTETS, 400, "empty"),
        ("PUT", gprs, bytes(256), OCTETS, 413, "at most 255"),
        ("PUT", gprs, bytes(3 << 20), OCTETS, 413, "at most"),
        ("PUT", gprs, iter([bytes(1 << 20)] * 3), OCTETS, 413, "at most"),
        ("PUT", gprs, b"0a0b", {"Content-Type": "text/plain"}, 415, "octet-stream"),
        ("PUT", gprs, b"x", {"Content-Encoding": "gzip"}, 415, "Content-Encoding"),
        ("PUT", f"{own}/capabilities/qmc-config", b"\xff", OCTETS, 400, "qmc-config"),
        ("PUT", f"{own}/capabilities/lte", b"x", OCTETS, 400, "gprs, "),
        ("PUT", "/v1/subscribers/tlli-c0000002/capabilities/eps", b"x", OCTETS, 409, "IMSI"),
        ("PUT", "/v1/nothing", bytes(1 << 20), OCTETS, 404, "openapi.json"),
        ("POST", gprs, b"x", OCTETS, 405, "GET, PUT, DELETE"),
        ("GET", "/v1/subscribers/imsi-123", None, {}, 400, "6 to 15"),
        ("GET", "/v1/subscribers/%ff%00", None, {}, 400, "starts with"),
        ("DELETE", f"{own}?kind=eps", None, {}, 400, '"kind"'),
        ("DELETE", f"{own}?node=any", None, {}, 400, "temporary identity"),
        ("DELETE", f"{own}/capabilities//", None, {}, 400, "kind"),
        ("GET", "/v1/subscribers/tlli-c0000001?node=1", None, {}, 400, "8 hexadecimal"),
        ("GET", "/v1/subscribers?limit=0", None, {}, 400, "1 to 10000"),
        ("GET", "/v1/subscribers?limit=1&limit=2", None, {}, 400, "twice"),
        ("GET", "/v1/subscribers?cursor=1.0.0.0.0", None, {}, 400, "cursor"),
        ("GET", "/v1/events?trace=yes", None, {}, 400, "true"),
        ("GET", "/v1/export?format=xml", None, {}, 400, "jsonl or csv"),
        ("GET", "/v1/inventory?rat=6g", None, {}, 400, "6g"),
        ("PUT", f"{own}/identities/{IMSI}", None, {}, 400, "temporary identity"),
        ("POST", bindings, "{", {}, 400, "send ["),
        ("POST", bindings, json.dumps([good, good | {"temporary": IMSI}]), {}, 400, "binding 2"),
        ("POST", bindings, json.dumps([good, good | {"imsi": "001019"}]), {}, 400, "binding 2"),
        ("POST", "/v1/import", f"imsi,gprs\n{IMSI},0x01\n{IMSI},zz\n", {}, 400, "line 3"),
        ("POST", "/v1/import", b"\x1f\x8b\x08", {}, 415, "compressed"),
    ]:
        response = api.call(method, path, body, headers)
        assert response.status == status, (method, path, response.body)
        assert cause in response.json()["detail"], (method, path)
    assert api.subscriber(IMSI) == before


@workers
def test_gb_answers_from_what_was_put_and_bound(new_api, dpdk):
    api, phone = new_api(dpdk=dpdk), Phone(tmsi=new_tmsi())
    gb = Gb(api.appliance)
    api.put(phone.imsi, "gprs", phone.gprs)
    assert supply(api, phone, "gprs") == ("no", "no_identity")
    api.bind(phone.imsi, temporary(gb, phone))
    assert supply(api, phone, "gprs") == ("yes", None)
    assert gb.ask(phone.tmsi).supplied() == (phone.imsi, phone.gprs)

    api.put(f"p-tmsi-{phone.tmsi:08x}", "gprs", b"newer")
    assert gb.ask(phone.tmsi).supplied() == (phone.imsi, b"newer")
    heir = Phone()
    api.put(heir.imsi, "gprs", heir.gprs)
    api.bind(heir.imsi, temporary(gb, phone))
    assert gb.ask(phone.tmsi).supplied() == (heir.imsi, heir.gprs)
    assert supply(api, phone, "gprs") == ("no", "no_identity")

    api.put(heir.imsi, "eps", heir.capability)
    assert api.call("DELETE", f"/v1/subscribers/{temporary(gb, phone)}").status == 204
    assert gb.ask(phone.tmsi).supplied() is None
    assert api.call("GET", f"/v1/subscribers/{heir.imsi}").status == 404


def test_a_gb_subscriber_shows_its_context(api):
    gb, phone = Gb(api.appliance, bvci=7), Phone()
    gb.attach(phone)
    subscriber = api.subscriber(temporary(gb, phone))
    assert subscriber == api.subscriber(phone.imsi)
    assert subscriber["imsi"] == phone.imsi
    expected = {
        "state": "ready",
        "p_tmsi": f"{phone.tmsi:08x}",
        "routeing_area": {"mcc": "001", "mnc": "01", "lac": 1, "rac": 1},
        "cell": 7,
    }
    assert expected.items() <= subscriber["systems"]["gprs"].items()
    assert subscriber["capabilities"]["gprs"]["decoded"]["rats"] == ["geran"]
    gb.detach(phone)
    assert api.subscriber(phone.imsi)["systems"]["gprs"]["state"] == "detached"
    assert supply(api, phone, "gprs") == ("no", "detach")
    assert gb.ask(phone.tmsi).supplied() is None


@workers
def test_a_learned_subscriber_is_read_and_changed_by_either_identity(new_api, system, dpdk):
    api, phone = new_api(dpdk=dpdk), Phone()
    link = system(api.appliance)
    ue = link.register(phone, masked=True, release=False)
    ue.match()
    ue.release()
    name = temporary(link, phone)
    expected = {
        "temporary": name,
        "imeisv": f"{phone.masked_imeisv[0]:016x}",
        "state": "attached",
        "voice_support": True,
    }
    assert expected.items() <= api.subscriber(phone.imsi)["systems"][link.KIND].items()
    assert api.capability("GET", name, link.KIND).body == phone.capability

    api.put(name, link.KIND, newer := octets(300))
    assert api.capability("GET", phone.imsi, link.KIND).body == newer
    assert link.service(phone).supplied() == newer
    assert api.capability("DELETE", name, link.KIND).status == 204
    assert supply(api, phone, link.KIND) == ("no", "no_capability")
    assert link.service(phone).supplied() is None


def test_a_put_to_an_unknown_temporary_identity_is_read_back_and_supplied(api, system):
    link, phone = system(api.appliance), Phone(tmsi=new_tmsi())
    name = temporary(link, phone)
    api.put(name, link.KIND, phone.capability)
    subscriber = api.subscriber(name)
    assert subscriber["imsi"] is None
    assert subscriber["systems"][link.KIND]["supply"]["verdict"] == "yes"
    assert link.service(phone).supplied() == phone.capability
    assert api.call("DELETE", f"/v1/subscribers/{name}").status == 204
    assert api.call("GET", f"/v1/subscribers/{name}").status == 404
    assert link.service(phone).supplied() is None


def test_a_binding_shows_the_link_that_ciphering_hides(api, system):
    link, phone, other = system(api.appliance), Phone(ciphered=True), Phone(ciphered=True)
    link.register(phone)
    link.register(other)
    assert supply(api, phone, link.KIND) == ("no", "no_identity")
    bindings = [{"imsi": phone.imsi, "temporary": temporary(link, phone)}]
    assert api.call("POST", "/v1/bindings", json.dumps(bindings)).status == 204
    assert supply(api, phone, link.KIND) == ("yes", None)
    assert link.service(phone).supplied() == phone.capability
    assert link.service(other).supplied() is None


def test_the_verdict_says_when_only_a_masked_imeisv_shows_the_link(api, system):
    link, phone = system(api.appliance), Phone(ciphered=True, tmsi=new_tmsi())
    ue = link.request_service(phone)
    ue.context_setup(masked=True)
    ue.report()
    ue.release()
    verdict = api.subscriber(temporary(link, phone))["systems"][link.KIND]["supply"]
    assert (verdict["verdict"], verdict["reason"]) == ("if_imeisv_matches", "link_not_shown")
    assert link.service(phone, masked=True).supplied() == phone.capability
    assert link.service(phone).supplied() is None


def test_the_verdict_follows_a_reloaded_policy(api):
    link, phone = S1(api.appliance), Phone()
    link.register(phone)
    assert supply(api, phone, "eps") == ("yes", None)
    api.appliance.configure(enrich={"dry_run": True})
    api.appliance.process.send_signal(signal.SIGHUP)
    wait_for(lambda: supply(api, phone, "eps") == ("no", "dry_run"), "the reload")


def test_an_identity_of_two_subscribers_needs_its_node(api):
    tmsi, phones = new_tmsi(), [Phone(), Phone()]
    links = [Gb(api.appliance, Path(core=core)) for core in ("10.0.0.100", "10.0.0.101")]
    for gb, phone in zip(links, phones, strict=True):
        gb.attach(phone, tmsi=tmsi)
    name = temporary(links[0], phones[0])
    for method in "PUT", "DELETE", "GET":
        response = api.capability(method, name, "gprs", b"x" if method == "PUT" else None)
        assert response.problem == (409, "ambiguous")
    nodes = {one["imsi"]: one["node"] for one in response.json()["candidates"]}
    for phone in phones:
        assert api.subscriber(f"{name}?node={nodes[phone.imsi]}")["imsi"] == phone.imsi
    api.call("DELETE", f"/v1/subscribers/{name}?node={nodes[phones[0].imsi]}")
    assert api.subscriber(name)["imsi"] == phones[1].imsi
    assert [gb.ask(tmsi).supplied() for gb in links] == [None, (phones[1].imsi, phones[1].gprs)]


@workers
def test_pages_give_each_record_once_while_others_are_deleted(new_api, dpdk):
    api = new_api(dpdk=dpdk, capacity=40_000)
    imsis, listed, query = api.fill(1000), [], "limit=37"
    while True:
        page = api.get(f"/v1/subscribers?{query}")
        listed += [item["imsi"] for item in page["subscribers"]]
        if not page["next_cursor"]:
            break
        assert len(page["subscribers"]) == 37
        api.call("DELETE", f"/v1/subscribers/{listed[-2]}")
        query = f"limit=37&cursor={page['next_cursor']}"
    assert sorted(listed) == imsis


def test_an_export_is_imported_and_counted(new_api):
    source, phone = new_api(), Phone()
    source.put(phone.imsi, "gprs", phone.gprs)
    source.fill(50, octets(3000))
    lines = sorted(source.call("GET", "/v1/export").body.splitlines())
    assert len(lines) == 51
    copy = new_api()
    table = source.call("GET", "/v1/export?format=csv").body
    assert copy.call("POST", "/v1/import", table).json()["imported"] == 51
    assert sorted(copy.call("GET", "/v1/export").body.splitlines()) == lines
    assert copy.get("/v1/inventory?rat=geran")["subscribers"] == 1


def test_a_full_store_refuses_a_whole_import(new_api):
    api = new_api(limits={"capability_memory_mb": 1})
    rows = "imsi,eps\n" + "".join(f"{Phone().imsi},{octets(60000).hex()}\n" for _ in range(20))
    assert api.call("POST", "/v1/import", rows).problem == (507, "store_full")
    assert api.get("/v1/subscribers")["subscribers"] == []
    api.put(IMSI, "eps", octets(60000))


def test_every_sort_of_acknowledged_write_survives_a_kill(new_api):
    api = new_api(state="state")
    imsis = api.fill(8)
    writers = [threading.Thread(target=api.put, args=(imsi, "gprs", b"put")) for imsi in imsis]
    [writer.start() for writer in writers]
    [writer.join() for writer in writers]
    api.bind(imsis[0], "tlli-c0000001")
    api.capability("DELETE", imsis[1], "eps")
    api.call("DELETE", f"/v1/subscribers/{imsis[2]}")
    before = sorted(api.call("GET", "/v1/export").body.splitlines())
    assert len(before) == 13
    api.appliance.stop(signal.SIGKILL)
    api.appliance.start()
    assert sorted(api.call("GET", "/v1/export").body.splitlines()) == before


def test_a_write_that_cannot_reach_the_disk_says_so(new_api):
    api = new_api(state="state")
    api.put(IMSI, "eps", b"first")
    api.appliance.stop()
    for file in (api.appliance.folder / "state").iterdir():
        file.write_bytes(b"not the state of capcache" * 100)
    api.appliance.start()
    response = api.capability("PUT", IMSI, "eps", b"second")
    assert response.problem == (507, "not_durable")
    assert "in force" in response.json()["detail"]
    assert api.capability("GET", IMSI, "eps").body == b"second"
    assert "state_damaged" in api.get("/healthz")["alarms"]
    assert api.metrics()['capcache_alarm{name="state_damaged"}'] == 1
