"""Nothing is supplied where the access, the core node, the proof or the age is in doubt."""

import dataclasses

import pytest
from kit import CORE, N2, RAN, S1, Path, Phone, Tunnel, octets
from kit.n2 import NON_3GPP
from kit.phone import new_tmsi
from scapy.layers.sctp import SCTPChunkParamIPv4Addr

pytestmark = pytest.mark.parametrize("replay_workers", [1, 4])
OTHER_POOL = {"MME_GROUP": b"\0\x09", "REGION": 9}
HOUR = 3600


@pytest.mark.parametrize("learned_on_nb_iot", [False, True])
@pytest.mark.parametrize("setups_seen", ["neither", "the first", "the second"])
def test_an_area_whose_setup_was_not_seen_may_be_of_another_access(
    system, wire, learned_on_nb_iot, setups_seen
):
    here = system(wire, nb_iot=learned_on_nb_iot, start=setups_seen == "the first")
    there = system(
        wire, Path(ran="10.0.0.2"), nb_iot=not learned_on_nb_iot, start=setups_seen == "the second"
    )
    # Each node's setup names its own area alone.
    unseen = [
        link for link, seen in ((here, "the first"), (there, "the second")) if seen != setups_seen
    ]
    for number, link in enumerate(unseen):
        link.node["tac"] = 20 + number
    phone = here.known(paging=octets(8))
    page, setup = there.page(phone), there.service(phone, masked=True)
    assert here.service(phone, masked=True).supplied() == phone.capability
    assert page.added() == {} or setups_seen != "neither"
    assert setup.miss() in ("access_unknown", "no_capability")


def test_a_report_in_an_unknown_area_is_not_supplied_in_a_known_one(link, system, wire):
    phone = link.known()
    wideband, unknown = phone.capability, system(wire, Path(ran="10.0.0.2"), start=False, tac=20)
    phone.capability = octets(12)
    unknown.service(phone, masked=True, report=True)
    assert link.service(phone, masked=True).supplied() in (None, wideband)


@pytest.mark.parametrize("proof", ["an equal report", "a handover", "a configuration update"])
def test_what_shows_the_access_of_an_area(link, system, wire, proof):
    unknown = system(wire, Path(ran="10.0.0.2"), start=False, tac=20)
    first, second = link.known(), link.known()
    if proof == "an equal report":
        assert unknown.service(first, masked=True, report=True).miss() == "access_unknown"
    elif proof == "a handover":
        ue = link.request_service(first)
        ue.context_setup(masked=True)
        ue.switch_path(unknown).release()
    else:
        areas = unknown.areas()
        areas[0]["tAC"] = unknown.tai()["tAC"]
        unknown.areas = lambda: areas
        unknown.update_configuration()
    assert unknown.service(second, masked=True).supplied() == second.capability


def test_a_page_for_an_nb_iot_area_gets_no_wideband_capability(wire):
    wide, narrow = S1(wire), S1(wire, Path(ran="10.0.0.2"), nb_iot=True)
    wide.register(phone := Phone(paging=octets(8)))
    assert narrow.page(phone).added() == {}
    assert wide.page(phone).added() == {wide.PAGING: phone.paging}


@pytest.mark.parametrize("access", NON_3GPP)
def test_non_3gpp_access_is_not_supplied_and_deletes_nothing(wire, access):
    radio, wlan = N2(wire), N2(wire, Path(ran="10.0.0.2"), non_3gpp=access)
    radio.register(phone := Phone(tunnels=[Tunnel()]), masked=True)
    # TS 33.501 6.4.2.2: each access counts its own NAS messages.
    same = dataclasses.replace(phone, count=0, tunnels=[Tunnel()])
    ue = wlan.connect(same, wlan.nas.register(same, by_guti=True))
    registration = ue.accept(phone.tmsi, masked=True)
    ue.release()
    service = wlan.service(same, masked=True)
    wlan.connect(same, wlan.nas.deregister(same), named=True).release()
    assert radio.service(phone, masked=True).supplied() == phone.capability
    assert registration.miss() == service.miss() == "non_3gpp"
    assert wire.events("deleted") == []


def two_addresses(system, wire, shown_by):
    """Two radio nodes, which reach one core node at different addresses."""
    paths = Path(), Path("10.0.0.2", "10.0.1.100")
    if shown_by == "served identities":
        return [system(wire, path) for path in paths]
    links = [system(wire, path, start=False) for path in paths]
    for link, other in zip(links, reversed(paths), strict=True):
        link.sctp.handshake({CORE: [SCTPChunkParamIPv4Addr(addr=other.core)]})
    return links


@pytest.mark.parametrize("shown_by", ["served identities", "address lists"])
def test_two_addresses_of_one_core_node(system, wire, shown_by):
    here, there = two_addresses(system, wire, shown_by)
    phone = here.known(masked=False)
    moved = there.service(phone)
    first = phone.capability

    ue = there.update(phone, capability_update=True)
    ue.context_setup()
    phone.capability = octets(200)
    ue.report()
    ue.release()
    assert moved.supplied() == first
    assert here.service(phone).supplied() == phone.capability


def test_a_report_after_a_path_switch_to_another_address(system, wire):
    here, there = two_addresses(system, wire, "served identities")
    ue = here.request_service(phone := here.known())
    ue.context_setup(masked=True)
    ue, phone.capability = ue.switch_path(there), octets(200)
    ue.report()
    ue.release()
    assert here.service(phone, masked=True).supplied() == phone.capability


@pytest.mark.parametrize("differs", ["served identity", "identity in the setup", "named network"])
def test_another_core_vetoes_though_all_else_matches(system, wire, differs):
    here, setup = system(wire), {"masked": True}
    if differs == "served identity":
        there = system(wire, Path(core="10.0.0.200"), core=OTHER_POOL)
    elif differs == "named network":
        networks = {"one": "10.0.0.100", "two": "10.0.0.200"}
        wire.configure(network=[{"name": n, "addresses": [a]} for n, a in networks.items()])
        there = system(wire, Path(core="10.0.0.200"))
    else:
        there, setup["ies"] = here, system(None, start=False, core=OTHER_POOL).core_identity()
    here.register(phone := Phone(ciphered=True, tunnels=[Tunnel()]), masked=True)
    here.service(phone, masked=True, report=True, ies=here.core_identity())
    twin = dataclasses.replace(phone, capability=octets(200))
    assert there.service(twin, **setup).miss()


@pytest.mark.parametrize("procedure", ["service request", "update"])
def test_ciphertext_that_reads_as_an_accept_proves_nothing(link, procedure):
    """It has in truth handed out a new GUTI, and the old one goes to another phone."""
    phone = Phone(ciphered=True, tmsi=new_tmsi(), paging=octets(8))
    ue = link.update(phone) if procedure == "update" else link.request_service(phone)
    ue.context_setup()
    ue.report()
    accept = b"\x07\x49\x00" if isinstance(link, S1) else b"\x7e\x00\x42\x01\x01"
    ue.downlink(link.nas.protect(Phone(), accept))
    ue.uplink(link.nas.protect(phone, link.nas.complete()))
    ue.release()
    holder = Phone(tmsi=phone.tmsi, ciphered=True, count=phone.count)
    assert link.page(holder).added() == link.service(holder).added() == {}


@pytest.mark.parametrize("placeholder", [2**64 - 1, 0, 0xFFFF00], ids=hex)
def test_a_placeholder_is_no_masked_imeisv(link, placeholder):
    ies = {link.MASKED_IMEISV: (placeholder, 64)}
    link.register(phone := Phone(ciphered=True), ies=ies)
    link.service(phone, report=True, ies=ies)
    holder = Phone(tmsi=phone.tmsi, ciphered=True, count=phone.count, key_set=phone.key_set)
    assert link.service(holder, ies=ies).miss()


def test_a_placeholder_vetoes_nothing(link):
    phone = link.known()
    setup = link.service(phone, ies={link.MASKED_IMEISV: (2**64 - 1, 64)})
    assert setup.supplied() == phone.capability


@pytest.mark.parametrize("sender", [RAN, CORE])
def test_all_zeros_are_no_capability(link, sender):
    ue = link.request_service(phone := link.known())
    ue.context_setup(masked=True, capability=bytes(12) if sender == CORE else None)
    if sender == RAN:
        ue.report({link.CAPABILITY: bytes(12)})
    ue.release()
    assert link.service(phone, masked=True).supplied() == phone.capability


def test_one_missed_update_lives_a_day_or_so(link):
    """The phone's count shows nothing, as when it has missed exactly 256 messages."""
    phone = link.known()
    old, phone.capability, early = phone.capability, octets(200), []
    for _ in range(2):
        link.wire.wait(5 * HOUR)
        early.append(link.service(phone, masked=True))
    link.wire.wait(22 * HOUR)
    refresh = link.service(phone, masked=True, report=True)
    assert link.service(phone, masked=True).supplied() == phone.capability
    assert [setup.supplied() for setup in early] == [old] * 2
    assert refresh.miss() == "refresh"


def test_an_equal_report_renews_a_capability(link):
    link.wire.configure(enrich={"refresh_s": 1000})
    phone = link.known()
    link.wire.wait(1500)
    refresh = link.service(phone, masked=True, report=True)
    link.wire.wait(300)
    assert link.service(phone, masked=True).supplied() == phone.capability
    assert refresh.miss() == "refresh"


def test_no_refresh_by_a_setting(link):
    link.wire.configure(enrich={"refresh_s": 0})
    phone = link.known()
    for _ in range(4):
        link.wire.wait(20 * HOUR)
        last = link.service(phone, masked=True)
    assert last.supplied() == phone.capability


def test_refreshes_do_not_bunch(wire):
    wire.configure(enrich={"refresh_s": 1000})
    link, phones = S1(wire), [Phone() for _ in range(16)]
    for phone in phones:
        link.register(phone)
    wire.wait(700)
    rounds = []
    for _ in range(7):
        rounds.append([link.request_service(phone).context_setup() for phone in phones])
        wire.wait(90)
    first_misses = [
        next(number for number, setup in enumerate(setups) if setup.events("skipped"))
        for setups in zip(*rounds, strict=True)
    ]
    assert len(set(first_misses)) > 1


@pytest.mark.parametrize("names_its_native_guti", [False, True])
def test_a_return_from_the_other_system_deletes(link, names_its_native_guti):
    """The capability may have changed there."""
    phone = link.known()
    nas = link.nas.update(phone, mapped=new_tmsi())
    ue = link.connect(phone, nas, named=names_its_native_guti)
    during = ue.accept(phone.tmsi, masked=True)
    ue.uplink(link.nas.protect(phone, link.nas.complete()))
    ue.release()
    assert during.miss()
    assert link.service(phone, masked=True).miss()


def test_a_return_from_the_other_system_in_clear(link):
    link.register(phone := Phone(tunnels=[Tunnel()]), masked=True)
    ue = link.connect(phone, link.nas.update(phone, mapped=new_tmsi()))
    during = ue.accept(phone.tmsi, masked=True)
    phone.capability = octets(200)
    ue.report()
    ue.release()
    assert during.miss()
    assert link.service(phone, masked=True).supplied() == phone.capability


def test_a_mapped_guti_is_not_a_native_one(wire):
    """The AMF's bits may equal an MME's, whose own phone has that M-TMSI."""
    link = S1(wire, core={"MME_GROUP": b"\x02\x00", "MME_CODE": b"\x40"})
    link.register(native := Phone())
    visitor = Phone()
    ue = link.connect(visitor, link.nas.update(visitor, mapped=native.tmsi))
    during = ue.accept()
    ue.report()
    ue.release()
    assert during.miss()
    assert link.service(native).supplied() in (None, native.capability)
    assert [event["imsi"] for event in ue.reported.events("learned")] == [None]


@pytest.mark.parametrize("side", [RAN, CORE])
def test_late_data_with_an_old_tag_does_not_replace_a_live_association(link, side):
    late = link.sctp.frames(side, *link.sctp.data(side, b"of the last life"))
    link.sctp.reset()
    link.sctp.handshake()
    link.setup()
    ue = link.request_service(phone := link.known())
    link.wire.send(side, *late)
    setup, first = ue.context_setup(masked=True), phone.capability
    phone.capability = octets(200)
    ue.report()
    ue.release()
    assert setup.supplied() == first
    assert link.service(phone, masked=True).supplied() == phone.capability
