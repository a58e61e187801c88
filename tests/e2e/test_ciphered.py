"""Under ciphering a phone is followed by its tunnel, sequence number, TMSI and Masked IMEISV."""

import dataclasses
import random

import pytest
from kit import CORE, N2, RAN, S1, Path, Phone, Tunnel, octets
from kit.link import Connection
from kit.phone import new_tmsi, serial

pytestmark = pytest.mark.parametrize("replay_workers", [1, 4])
MODEL = "3512345612345601"


def twin_of(phone, **differences):
    """Another subscriber with other settings, of whom all that is in clear is the same."""
    other = Phone()
    own = {"imsi": other.imsi, "capability": other.capability, "tunnels": list(phone.tunnels)}
    return dataclasses.replace(phone, **own | differences)


def arrive_by_handover(link, phone):
    """From a radio node that is out of sight."""
    ue = Connection(link, phone)
    _, request, acknowledge = link.handover_ies(phone, octets(60))
    link.send(CORE, "HandoverRequest", {link.CORE_ID: ue.core_id, **request})
    ue.send(RAN, "HandoverRequestAcknowledge", acknowledge)
    ue.send(RAN, "HandoverNotify", link.location())
    return ue


def call_with_a_new_guti(link, phone, tmsi=None, **setup):
    ue = link.request_service(phone)
    sent = ue.context_setup(**{"masked": True, **setup})
    ue.reallocate(tmsi)
    ue.release()
    return sent


@pytest.mark.parametrize(
    "gateway", ["10.3.0.1", "2001:db8::5", "10.3.0.1 2001:db8::5"], ids=["ipv4", "ipv6", "both"]
)
def test_the_tunnel_and_the_masked_imeisv_follow_a_phone_through_hidden_gutis(link, gateway):
    link.register(phone := Phone(ciphered=True, tunnels=[Tunnel(gateway=gateway)]), masked=True)
    setups = [call_with_a_new_guti(link, phone) for _ in range(3)]
    assert [setup.supplied() for setup in setups] == [phone.capability] * 3
    assert {event["imsi"] for event in link.wire.events("enriched")} == {phone.imsi}


def test_without_a_masked_imeisv_each_hidden_guti_costs_one_miss(link):
    phone = link.known(masked=False)
    before = call_with_a_new_guti(link, phone, masked=False)
    first, second = link.service(phone, report=True), link.service(phone)
    assert before.supplied() == second.supplied() == phone.capability
    assert first.miss()


def test_with_no_tunnel_both_the_tmsi_and_the_masked_imeisv_must_match(link):
    phone = link.known(tunnels=[])
    both = link.service(phone, masked=True)
    no_imeisv = link.service(phone, report=True)
    call_with_a_new_guti(link, phone)
    assert both.supplied() == phone.capability
    assert no_imeisv.miss()
    assert link.service(phone, masked=True).miss()


@pytest.mark.parametrize("missed", [1, 2, 31, -1])
def test_a_gap_in_the_sequence_numbers_costs_one_miss(link, missed):
    """What passed unseen may have been a capability update."""
    phone = link.known()
    phone.count += missed
    phone.capability = octets(200)
    gap = link.service(phone, masked=True, report=True)
    assert link.service(phone, masked=True).supplied() == phone.capability
    assert gap.miss() == "sequence_gap"


def test_a_gap_is_not_forgotten_before_the_next_report(link):
    phone = link.known(paging=octets(8))
    phone.count += 1
    phone.capability = octets(200)
    ue = link.update(phone, periodic=True)
    ue.downlink(link.nas.protect(phone, link.nas.update_accept(phone)))
    ue.release()
    later = [link.page(phone), *(link.service(phone, masked=True) for _ in range(2))]
    assert [sent.added() for sent in later] == [{}] * 3


def test_a_gap_on_a_connection(link):
    ue = link.request_service(phone := link.known())
    ue.context_setup(masked=True)
    phone.count += 1
    ue.uplink(link.nas.protect(phone, link.nas.complete()))
    ue.release()
    assert link.service(phone, masked=True).miss()


def test_another_key_set_is_a_gap(link):
    phone = link.known()
    phone.key_set += 1
    assert link.service(phone, masked=True).miss() == "sequence_gap"


def test_a_new_security_context_that_was_seen_is_no_gap(link):
    ue = link.request_service(phone := link.known())
    ue.secure()
    during = ue.context_setup(masked=True)
    ue.release()
    assert during.supplied() == link.service(phone, masked=True).supplied() == phone.capability


@pytest.mark.parametrize("limit", [32, 256])
def test_sequence_numbers_wrap(link, limit):
    phone = link.known()
    phone.count = limit - 4
    link.service(phone, masked=True, report=True)
    setups = [call_with_a_new_guti(link, phone) for _ in range(4)]
    assert [setup.supplied() for setup in setups] == [phone.capability] * 4


def test_a_gap_of_32_shows_in_the_next_whole_sequence_number(wire):
    link = S1(wire)
    phone = link.known()
    phone.count += 32
    assert link.update(phone).context_setup(masked=True).miss() == "sequence_gap"


def test_an_ordinary_update_with_no_setup_keeps_the_thread(link):
    phone = link.known()
    ue = link.update(phone, periodic=True)
    phone.tmsi = new_tmsi()
    ue.downlink(link.nas.protect(phone, link.nas.update_accept(phone)))
    ue.uplink(link.nas.protect(phone, link.nas.complete()))
    ue.release()
    assert link.service(phone, masked=True).supplied() == phone.capability


@pytest.mark.parametrize("with_setup", [False, True])
def test_a_capability_update_under_a_guti_that_was_never_seen(link, with_setup):
    call_with_a_new_guti(link, phone := link.known())
    phone.capability = octets(200)
    ue = link.update(phone, capability_update=True)
    accept = link.nas.protect(phone, link.nas.update_accept(phone))
    during = ue.context_setup(nas=accept, masked=True) if with_setup else ue.downlink(accept)
    ue.release()
    first = link.service(phone, masked=True, report=True)
    assert link.service(phone, masked=True).supplied() == phone.capability
    assert during.added() == first.added() == {}


@pytest.mark.parametrize("other", [{"teid": 999_999}, {"gateway": "10.3.0.2"}], ids=str)
def test_a_twin_with_the_tmsi_and_the_count_has_another_tunnel(link, other):
    phone = link.known()
    link.service(phone, masked=True)
    twin = twin_of(phone, tunnels=[dataclasses.replace(phone.tunnels[0], **other)])
    assert link.service(twin, masked=True).miss() == "tunnel_differs"


@pytest.mark.parametrize(
    "differs",
    [{"count": 17}, {"key_set": 3}, {"imeisv": "8612345612345602"}, {"algorithms": 0xF0}],
    ids=str,
)
def test_a_recycled_tunnel_of_a_phone_that_arrived_unseen(link, differs):
    newcomer = twin_of(link.known(), tmsi=new_tmsi(), **differs)
    first = link.service(newcomer, masked=True, report=True)
    second = link.service(newcomer, masked=True)
    assert first.miss()
    assert second.supplied() == newcomer.capability
    assert [event["imsi"] for event in second.events("enriched")] == [None]


def test_a_twin_with_the_tmsi_and_the_count_of_a_phone_whose_tunnel_has_gone(link):
    departed = link.known()
    link.service(departed, masked=True)
    link.register(Phone(ciphered=True, tunnels=list(departed.tunnels)), masked=True)
    assert link.service(twin_of(departed, tunnels=[Tunnel()]), masked=True).miss()


def test_a_page_by_imsi_is_not_filled_after_a_return_from_5gs(wire):
    link = S1(wire)
    phone = link.known(masked=False, paging=octets(8))
    ue = link.update(phone, capability_update=True)
    ue.downlink(link.nas.protect(phone, link.nas.update_accept(phone)))
    ue.release()
    link.service(phone, report=True)
    ue = link.connect(phone, link.nas.update(phone, mapped=new_tmsi()))
    ue.downlink(link.nas.protect(phone, link.nas.update_accept(phone)))
    ue.release()
    assert link.page(phone, by_imsi=True).miss()


def test_a_tunnel_that_is_seen_to_go_to_a_twin(link):
    """The first phone left without a word, and both have sent as many messages."""
    phone = Phone(ciphered=True, tunnels=[Tunnel()])
    link.register(phone, masked=True)
    link.register(twin := twin_of(phone, key_set=None), masked=True, report=False)
    assert (twin.count, twin.key_set) == (phone.count, phone.key_set)
    assert link.service(twin, masked=True).miss()


def test_a_tunnel_that_goes_to_a_twin_who_arrives_by_handover(link):
    link.register(phone := Phone(ciphered=True, tunnels=[Tunnel()]), masked=True)
    twin = twin_of(phone, tmsi=new_tmsi())
    arrive_by_handover(link, twin).release()
    assert link.service(twin, masked=True).miss()


def by_setup(ue, _):
    ue.phone.tunnels.clear()
    ue.add_tunnel()
    return ue


def by_modification(ue, _):
    ue.move_tunnel()
    return ue


def by_handover(ue, target):
    ue.phone.tunnels = [Tunnel()]
    return ue.hand_over(target)


def by_path_switch(ue, target):
    ue.phone.tunnels = [Tunnel()]
    return ue.switch_path(target)


@pytest.mark.parametrize("move", [by_setup, by_modification, by_handover, by_path_switch])
def test_a_tunnel_is_read_wherever_the_core_assigns_it(link, system, wire, move):
    targets = [system(wire, Path(ran=f"10.0.1.{host}")) for host in range(1, 4)]
    phones = [link.known() for _ in targets]
    for phone, target in zip(phones, targets, strict=True):
        ue = link.request_service(phone)
        ue.context_setup(masked=True)
        ue = move(ue, target)
        ue.reallocate()
        ue.release()
    setups = [link.service(phone, masked=True) for phone in phones]
    assert [setup.supplied() for setup in setups] == [phone.capability for phone in phones]


def test_a_session_that_is_set_up_after_the_registration(link):
    ue = link.register(phone := Phone(ciphered=True), masked=True, release=False)
    ue.add_tunnel()
    ue.release()
    assert link.service(phone, masked=True).supplied() == phone.capability


@pytest.mark.parametrize("active", [[0, 1], [1, 0], [0], [1]], ids=str)
def test_a_phone_with_two_sessions_is_found_by_either(link, active):
    ue = link.request_service(phone := link.known())
    ue.context_setup(masked=True)
    ue.add_tunnel()
    ue.reallocate()
    ue.release()
    phone.tunnels = [phone.tunnels[index] for index in active]
    assert link.service(phone, masked=True).supplied() == phone.capability


def test_a_upf_that_gives_a_new_tunnel_at_each_request(wire):
    """TS 23.502 4.2.3.2. Each twin gets the tunnel that the other had last."""
    link = N2(wire)
    phones = [link.known(imeisv=MODEL) for _ in range(2)]
    pool, setups = [phone.tunnels for phone in phones], []
    for _ in range(6):
        pool.reverse()
        for phone, tunnels in zip(phones, pool, strict=True):
            phone.tunnels = tunnels
            setups.append((phone, link.service(phone, masked=True, report=True)))
    assert all(setup.supplied() in (None, phone.capability) for phone, setup in setups)
    assert all(setup.supplied() for _, setup in setups[-4:])


def test_a_fleet_of_one_model_with_a_small_tmsi_pool(link):
    rng, pool = random.Random(1), {new_tmsi() for _ in range(8)}
    phones = [Phone(imeisv=MODEL, ciphered=True, tunnels=[Tunnel(n + 1)]) for n in range(6)]

    def free_tmsi():
        return rng.choice(sorted(pool - {phone.tmsi for phone in phones}))

    for phone in phones:
        link.register(phone, tmsi=free_tmsi(), masked=True)
    for _ in range(2):
        link.service(phones[0], masked=True, report=True)
    calls = [
        (phone, call_with_a_new_guti(link, phone, free_tmsi()))
        for phone in rng.choices(phones, k=30)
    ]
    assert [setup.supplied() for _, setup in calls] == [phone.capability for phone, _ in calls]
    imsis = [event["imsi"] for _, setup in calls for event in setup.events("enriched")]
    assert imsis == [phone.imsi for phone, _ in calls]


def test_a_request_that_the_core_never_accepts_teaches_nothing(link):
    phone = link.known()
    ue = link.request_service(forger := twin_of(phone))
    ue.report()
    ue.release()
    setups = [link.service(phone, masked=True) for _ in range(2)]
    assert forger.capability not in [setup.supplied() for setup in setups]


@pytest.mark.parametrize("answer", ["reject", "challenge"])
def test_forged_requests_do_not_bridge_a_gap(link, answer):
    """The phone's update passed unseen, and somebody sends the number that it had."""
    phone = link.known()
    ue = link.request_service(twin_of(phone))
    ue.downlink(link.nas.reject() if answer == "reject" else link.nas.challenge())
    ue.release()
    phone.count += 1
    phone.capability = octets(200)
    assert link.service(phone, masked=True).miss()


def test_every_first_s1_page_is_filled(wire):
    link = S1(wire)
    phones = [link.known(masked=False, paging=octets(8)) for _ in range(6)]
    pages = [link.page(phone) for phone in phones]
    assert [page.added() for page in pages] == [{link.PAGING: phone.paging} for phone in phones]


def test_an_s1_page_needs_the_identity_index(wire):
    link = S1(wire)
    phone = link.known(paging=octets(8))
    holder = Phone(imsi=f"{int(phone.imsi) + 1:015}", tmsi=phone.tmsi)
    assert link.page(holder).miss()


def test_a_page_after_a_message_that_may_have_changed_the_guti(link):
    phone = link.known(paging=octets(8))
    holder = Phone(imsi=f"{int(phone.imsi) + 1024:015}", tmsi=phone.tmsi)
    call_with_a_new_guti(link, phone)
    before = link.page(holder)
    link.service(phone, masked=True)
    assert before.added() == link.page(holder).added() == {}
    assert link.page(phone).added() == ({link.PAGING: phone.paging} if link.KIND == "eps" else {})


def test_no_record_goes_without_an_event(link, wire):
    """The phone comes back by a handover whose start was out of sight, and makes an update."""
    link.register(phone := Phone(tunnels=[Tunnel()]), masked=True)
    ue = arrive_by_handover(link, phone)
    ue.uplink(link.nas.update(phone))
    phone.tmsi = 0xC100_0000 + serial()
    ue.downlink(link.nas.protect(phone, link.nas.update_accept(phone)))
    ue.uplink(link.nas.protect(phone, link.nas.complete()))
    ue.release()
    # If the record has lasted, the next attach deletes it.
    link.register(phone, report=False)
    assert len(wire.events("deleted", imsi=phone.imsi, kind=link.KIND)) == 1


def test_a_report_after_a_gap_vouches_only_for_its_own_access(link, system, wire):
    narrow = system(wire, Path(ran="10.0.0.2"), nb_iot=True)
    phone = link.known()
    phone.capability = octets(50)
    narrow.service(phone, masked=True, report=True)
    phone.count += 2
    narrow.service(phone, masked=True, report=True)
    assert link.service(phone, masked=True).supplied() is None


def test_a_gap_on_a_connection_ends_the_filling_of_pages(link):
    phone = link.known(paging=octets(8))
    ue = link.request_service(phone)
    ue.context_setup(masked=True)
    phone.count += 2
    ue.uplink(link.nas.protect(phone, link.nas.complete()))
    ue.release()
    page = link.page(phone)
    assert page.deliveries()[0].data == page.pdu
