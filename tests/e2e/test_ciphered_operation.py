"""A ciphered network through restarts, in a group, and as its operator sees it."""

import json
import re
import signal

import pytest
from kit import Path, octets
from kit.group import Group, Redis, reading, settle
from kit.state import SETTINGS, ready, restart
from kit.tools import capcache

MODEL = "3512345612345601"


@pytest.fixture
def appliance(new_appliance):
    return ready(new_appliance(**SETTINGS).start())


def call(link, phone, *, report=False):
    """A call in which the phone gets a new GUTI. Gives what was supplied."""
    ue = link.request_service(phone)
    supplied = ue.context_setup(masked=True).supplied()
    assert supplied in (None, phone.capability)
    if report or not supplied:
        ue.report()
    ue.reallocate()
    ue.release()
    return supplied


def misses(appliance):
    return re.findall(
        r"capcache_misses_total.* [1-9]\d*", appliance.http("GET", "/metrics")[1].decode()
    )


def fleet(link, count):
    phones = [link.known(imeisv=MODEL) for _ in range(count)]
    link.service(phones[0], masked=True, report=True)
    assert all(call(link, phone) for phone in phones)
    return phones


def test_a_clean_restart_keeps_the_evidence(appliance, system):
    link = system(appliance)
    phones = fleet(link, 3)
    restart(appliance, signal.SIGTERM)
    assert all(call(link, phone) for phone in phones)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "crash"])
def test_a_restart_keeps_what_setup_messages_taught(appliance, system, how):
    first, wide = system(appliance), system(appliance, Path(ran="10.0.0.2"), start=False, tac=2)
    areas = wide.areas()
    areas[0]["tAC"] = wide.tai()["tAC"]
    wide.areas = lambda: areas
    wide.sctp.handshake()
    wide.setup()
    narrow = system(appliance, Path(ran="10.0.0.3"), nb_iot=True)
    other_address = system(appliance, Path("10.0.0.4", "10.0.1.100"))
    restart(appliance, signal.SIGTERM)
    restart(appliance, how)

    phone = first.known(masked=False)
    for link in wide, other_address:
        assert link.service(phone).supplied() == phone.capability, misses(appliance)
    assert narrow.service(phone).supplied() is None


def test_a_crash_costs_each_phone_one_miss_at_most(appliance, system):
    link = system(appliance)
    phones = fleet(link, 3)
    restart(appliance)
    for phone in phones:
        call(link, phone)
    assert all(call(link, phone) for phone in phones)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "crash"])
def test_an_update_during_a_bypass_is_not_overlooked(appliance, system, how):
    link = system(appliance)
    (phone,) = fleet(link, 1)
    # What it has learned of the gateway is written every few seconds, and at a stop.
    restart(appliance, signal.SIGTERM).stop(how)
    phone.count, phone.capability = phone.count + 1, octets(200)
    ready(appliance.start())
    assert call(link, phone) is None
    assert call(link, phone)


@pytest.fixture
def group(new_appliance, box, tmp_path):
    return Group(new_appliance, [Redis(box, tmp_path).start()], window_ms=2000)


def test_a_move_to_another_appliance_costs_one_miss_at_most(group, system):
    members = group.pair()
    here, there = (system(m, Path(ran=f"10.0.0.{n}")) for n, m in enumerate(members, 1))
    (phone,) = fleet(here, 1)
    settle(*members)
    call(there, phone)
    assert call(there, phone)

    phone.capability = octets(200)
    there.update(phone, capability_update=True).release()
    call(there, phone)
    settle(*members)
    call(here, phone)
    assert call(here, phone)


def test_a_service_request_costs_no_write_to_redis(group, system):
    member, _ = members = group.pair()
    link = system(member)
    phones = fleet(link, 2)
    settle(*members)
    before = reading(member, "published_total")
    assert before
    for phone in phones * 3:
        assert link.service(phone, masked=True).supplied() == phone.capability
        assert call(link, phone)
    settle(*members)
    assert reading(member, "published_total") == before


def command(appliance, *arguments):
    return json.loads(
        capcache(*arguments, "--json", "--socket", appliance.folder / "api.sock").stdout
    )


def test_show_and_inventory_count_phones_and_not_identities(appliance, system):
    link = system(appliance)
    phones = fleet(link, 3)
    for phone in phones * 3:
        call(link, phone)
    phones[0].capability = octets(200)
    link.service(phones[0], masked=True, report=True)

    assert command(appliance, "inventory")["subscribers"] == 3
    for phone in phones:
        socket = "--socket", appliance.folder / "api.sock"
        shown = capcache("show", phone.imsi, "--kind", link.KIND, "--hex", *socket).stdout
        assert shown.strip() == phone.capability.hex()
    assert f"{phones[0].tmsi:08x}" in json.dumps(command(appliance, "show", phones[0].imsi))


@pytest.mark.parametrize("masked", [False, True])
def test_at_most_two_records_are_held_for_each_phone(link, masked):
    phones = [link.known(imeisv=MODEL, masked=masked) for _ in range(3)]
    for phone in phones * 8:
        ue = link.request_service(phone)
        ue.context_setup(masked=masked)
        ue.report()
        ue.reallocate()
        ue.release()
    report = json.loads(capcache("inventory", "--json", link.wire.save()).stdout)
    assert 3 <= report["subscribers"] <= 6
