"""Growth stays within what a radio node can take, and harm to it is not repeated."""

import pytest
from kit import CORE, RAN, Path, Phone, octets
from kit.link import CANNOT_DECODE, PHONE_LOST
from scapy.layers.sctp import SCTPChunkAbort

pytestmark = pytest.mark.parametrize("replay_workers", [1, 4])
SMALL, LARGE = 300, 5000


def phones(link, size, count=1):
    return [link.known(capability=octets(size)) for _ in range(count)]


def unanswered(link, phone):
    """A call up to its context setup. Gives the connection, with `setup`."""
    ue = link.request_service(phone)
    ue.setup = ue.context_setup(masked=True, respond=False)
    return ue


def answer(ue):
    ue.send(RAN, "InitialContextSetupResponse", ue.link.context_response_ies())
    ue.release()


def call(link, phone):
    """A call that goes well. Gives its context setup."""
    setup = link.service(phone, masked=True)
    link.sctp.sack(RAN)
    return setup


def filled(setup, phone):
    first = setup.deliveries()[0].data
    assert first == setup.pdu or phone.capability in first
    return first != setup.pdu


def lost(ue):
    ue.link.wire.wait(1)
    ue.link.sctp.send(CORE, *ue.setup.chunks)
    ue.link.sctp.sack(RAN)
    answer(ue)


def failed_on_the_air(ue):
    ue.link.sctp.sack(RAN)
    ue.fail(PHONE_LOST)


def never_answered(ue):
    ue.link.sctp.sack(RAN)
    ue.link.wire.wait(15)
    ue.release()


def refused(ue):
    ue.fail(CANNOT_DECODE)


def error_indication(ue):
    ue.send(RAN, "ErrorIndication", {ue.link.CAUSE: CANNOT_DECODE})
    ue.release()


def error_indication_for_no_connection(ue):
    """A node that cannot unpack a message cannot tell whose it is."""
    ue.link.send(RAN, "ErrorIndication", {ue.link.CAUSE: ("protocol", "transfer-syntax-error")})
    ue.release()


MISHAPS = [lost, failed_on_the_air, never_answered]
REFUSALS = [refused, error_indication, error_indication_for_no_connection]


def suffer(link, phone, harm, times=1):
    ues = []
    for _ in range(times):
        harm(ue := unanswered(link, phone))
        ues.append(ue)
    return [ue.setup for ue in ues]


def test_growth_stays_under_half_of_the_window(link):
    (phone,) = phones(link, LARGE)
    link.sctp.sack(RAN, window=2 * LARGE)
    tight = link.service(phone, masked=True)
    link.sctp.sack(RAN, window=2 * LARGE + 100)
    assert link.service(phone, masked=True).supplied() == phone.capability
    assert tight.miss() == "growth_budget"


def test_the_window_of_the_handshake_counts(system, wire):
    link = system(wire, start=False)
    link.sctp.handshake(window=4000)
    link.setup()
    (phone,) = phones(link, LARGE)
    assert link.service(phone, masked=True).miss() == "growth_budget"


@pytest.mark.parametrize("acknowledgement", ["sack", "reply"])
def test_unacknowledged_growth_adds_up(link, acknowledgement):
    callers = phones(link, 1000, 7)
    link.sctp.sack(RAN, window=7000)
    ues = [unanswered(link, phone) for phone in callers[:5]]
    if acknowledgement == "sack":
        link.sctp.sack(RAN, window=7000, upto=ues[0].setup.chunks[0].tsn)
    else:
        answer(ues[0])
    ues += [unanswered(link, phone) for phone in callers[5:]]
    assert [filled(ue.setup, ue.phone) for ue in ues] == [True] * 3 + [False] * 2 + [True, False]
    assert ues[3].setup.miss() == "growth_budget"


def test_an_old_sack_does_not_open_the_window(link):
    """RFC 9260 6.2.1: a SACK that arrives out of order is dropped."""
    (phone,) = phones(link, LARGE)
    link.sctp.sack(RAN, window=4000)
    link.sctp.sack(RAN, upto=link.sctp.tsns[CORE] - 3)
    assert link.service(phone, masked=True).miss() == "growth_budget"


def test_with_no_window_seen_one_grown_message_is_outstanding(system, wire):
    link = system(wire, start=False)
    callers = phones(link, SMALL, 3)
    first, second = (unanswered(link, phone) for phone in callers[:2])
    answer(first)
    assert filled(first.setup, first.phone)
    assert second.setup.miss() == "growth_budget"
    assert filled(unanswered(link, callers[2]).setup, callers[2])


def test_one_fragmented_message_is_outstanding_until_one_has_arrived(link, system, wire):
    callers, (small,) = phones(link, LARGE, 4), phones(link, SMALL)
    fresh = system(wire, Path(ran="10.0.0.2"))
    ues = [unanswered(fresh, phone) for phone in (*callers[:2], small)]
    fresh.sctp.sack(RAN)
    ues += [unanswered(fresh, phone) for phone in callers[2:]]
    assert [filled(ue.setup, ue.phone) for ue in ues] == [True, False, True, True, True]


@pytest.mark.parametrize("path", [None, Path("10.0.9.1", "10.0.9.100")], ids=["same", "second"])
def test_only_a_first_transmission_grows(link, path):
    ue = unanswered(link, *phones(link, LARGE))
    for _ in range(2):
        link.sctp.send(CORE, *ue.setup.chunks, path=path)
    first, *later = (delivery.data for delivery in ue.setup.deliveries())
    assert ue.phone.capability in first
    assert later == [ue.setup.pdu] * 2


@pytest.mark.parametrize("mishap", MISHAPS)
def test_single_mishaps_switch_nothing_off(link, mishap):
    lucky, *unlucky = phones(link, LARGE, 4)
    calls = []
    for phone in unlucky:
        calls += [(*suffer(link, phone, mishap), phone), (call(link, lucky), lucky)]
    assert all(filled(setup, phone) for setup, phone in calls)


@pytest.mark.parametrize("mishap", MISHAPS)
def test_two_mishaps_in_succession_back_off_for_a_minute(link, mishap):
    phone, *unlucky = phones(link, LARGE, 3)
    for other in unlucky:
        suffer(link, other, mishap)
    at_once = call(link, phone)
    link.wire.wait(40)
    later = call(link, phone)
    link.wire.wait(25)
    assert filled(call(link, phone), phone)
    assert at_once.miss() == later.miss() == "backed_off"


def test_a_path_that_drops_fragments_still_gets_what_fits_one_packet(link):
    (large,), (smaller,), (fits,) = (phones(link, size) for size in (9000, 2000, 1100))
    suffer(link, large, lost, 2)
    assert call(link, smaller).miss() == "backed_off"
    assert filled(call(link, fits), fits)
    assert call(link, large).miss() == "backed_off"


def test_the_back_off_doubles(link):
    (phone,), (small,) = phones(link, LARGE), phones(link, SMALL)
    held = []
    for period in 60, 120, 240:
        first, *_ = suffer(link, phone, lost, 2)
        # What fits one packet arrives all along, and shows nothing about fragments.
        call(link, small)
        link.wire.wait(period - 5)
        held.append((first, call(link, phone)))
        link.wire.wait(10)
    for first, late in held:
        assert filled(first, phone)
        assert late.miss() == "backed_off"


@pytest.mark.parametrize("refusal", REFUSALS)
def test_a_node_that_refuses_is_not_sent_the_same_again(link, refusal):
    (phone,), (small,) = phones(link, 13_000), phones(link, SMALL)
    call(link, small)
    (first,) = suffer(link, phone, refusal)
    again, other = call(link, phone), call(link, small)
    link.wire.wait(590)
    late = call(link, phone)
    link.wire.wait(20)
    assert filled(call(link, phone), phone)
    assert filled(first, phone)
    assert filled(other, small)
    assert again.miss() == late.miss() == "backed_off"


def test_a_node_that_refuses_a_small_capability(link):
    (phone,) = phones(link, SMALL)
    suffer(link, phone, refused)
    assert call(link, phone).miss() == "backed_off"


@pytest.mark.parametrize("harm", [*MISHAPS, refused, error_indication])
def test_harm_to_a_message_that_did_not_grow_is_not_counted(link, harm):
    (phone,) = phones(link, LARGE)
    suffer(link, Phone(tmsi=1, ciphered=True), harm, 3)
    assert filled(call(link, phone), phone)


def test_the_back_off_is_the_radio_nodes_and_outlives_the_association(link, system, wire):
    (phone,) = phones(link, LARGE)
    neighbour = system(wire, Path(ran="10.0.0.2"))
    other_cores = [
        system(wire, Path(core=f"10.0.{n}.100"), core={"MME_CODE": bytes([n]), "POINTER": n})
        for n in (2, 3, 4)
    ]
    theirs = [phones(other, LARGE)[0] for other in other_cores]
    suffer(link, phone, refused)
    link.sctp.ports[RAN] += 1
    link.sctp.reset()
    link.sctp.handshake()
    link.setup()
    held = [call(*pair) for pair in zip([link, *other_cores], [phone, *theirs], strict=True)]
    assert filled(call(neighbour, phone), phone)
    assert [setup.miss() for setup in held] == ["backed_off"] * 4


def test_max_octets_overall_and_for_listed_nodes(link, system, wire):
    nodes = [
        {"addresses": ["10.0.1.0/24"], "max_octets": 400},
        {"addresses": ["10.0.2.1"], "max_octets": 100},
    ]
    wire.configure(enrich={"max_octets": 2000, "node": nodes})
    links = [link, *(system(wire, Path(ran=ran)) for ran in ("10.0.1.7", "10.0.2.1"))]
    callers = [phones(link, size)[0] for size in (SMALL, 1900, LARGE)]
    setups = [[call(node, phone) for phone in callers] for node in links]
    assert [[bool(setup.supplied()) for setup in row] for row in setups] == [
        [True, True, False],
        [True, False, False],
        [False, False, False],
    ]
    assert setups[0][2].miss() == setups[1][1].miss() == "above_max_octets"


def aborted(ue):
    link = ue.link
    link.sctp.sack(RAN)
    link.sctp.send(RAN, SCTPChunkAbort())
    link.wire.wait(3)
    link.sctp.reset()
    link.sctp.handshake()
    link.setup()


def released_at_once(ue):
    ue.link.sctp.sack(RAN)
    ue.send(RAN, "UEContextReleaseRequest", {ue.link.CAUSE: CANNOT_DECODE})
    ue.release()


def lost_while_the_phone_speaks(ue):
    ue.uplink(ue.link.nas.protect(ue.phone, ue.link.nas.complete()))
    lost(ue)


@pytest.mark.parametrize("harm", [aborted, released_at_once, lost_while_the_phone_speaks])
def test_harm_without_a_failure_is_not_repeated_either(link, harm):
    calls = []
    for _ in range(4):
        link.register(phone := Phone(capability=octets(LARGE)))
        ue = unanswered(link, phone)
        calls.append((ue.setup, phone))
        harm(ue)
        link.wire.wait(2)
    assert [filled(*each) for each in calls] == [True, True, False, False]


def test_an_error_indication_without_ids_blames_the_largest_message(link):
    (large,), (small,) = phones(link, 13000), phones(link, SMALL)
    call(link, small)
    refused, other = unanswered(link, large), unanswered(link, small)
    link.sctp.sack(RAN)
    link.send(RAN, "ErrorIndication", {link.CAUSE: ("protocol", "transfer-syntax-error")})
    answer(other)
    refused.release()
    later = [(call(link, phone), phone) for phone in (small, large)]
    assert [filled(*each) for each in later] == [True, False]


def test_radio_failures_do_not_join_a_back_off_from_fragments(link):
    (large,), small = phones(link, LARGE), phones(link, SMALL, 3)
    call(link, small[0])
    suffer(link, large, lost, 2)
    link.wire.wait(65)
    for phone in small[1:]:
        suffer(link, phone, failed_on_the_air)
    assert filled(call(link, small[0]), small[0])
