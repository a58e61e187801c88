"""What enrichment makes, and each reason to leave a message alone."""

import pytest
from kit import CORE, N2, RAN, S1, Path, Phone, octets
from kit.frames import datagrams
from kit.tools import tshark
from scapy.layers.inet import IPOption_NOP
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop
from scapy.layers.sctp import SCTPChunkAuthentication, SCTPChunkSACK

V6 = ("2001:db8::1", "2001:db8::2")
SETUP = "InitialContextSetupRequest"


def waiting(link, size=200):
    """A known phone's service request, just before its context setup."""
    link.register(phone := Phone(capability=octets(size), paging=octets(8)), masked=True)
    return link.request_service(phone)


def left_alone(link, frame, reason):
    assert link.wire.unchanged()
    assert link.wire.events("enriched") == []
    assert [event["reason"] for event in link.wire.events("skipped", frame=frame)] == [reason]


def test_tshark_reads_the_result_on_every_kind_of_path(system, wire):
    paths = [
        Path(),
        Path(vlans=(5,)),
        Path(vlans=(100, 6)),
        Path(ran="10.0.0.2", extras=(IPOption_NOP(),) * 4),
        Path(*V6),
        Path(*V6, vlans=(100, 7)),
        Path(*V6, vlans=(8,), extras=(IPv6ExtHdrHopByHop(), IPv6ExtHdrDestOpt())),
    ]
    sent = []
    for link in [system(wire, path) for path in paths]:
        for size in 200, 5000:
            ue = waiting(link, size)
            sent.append((ue, ue.context_setup()))
    for ue, setup in sent:
        assert setup.supplied() == ue.phone.capability
        original, header = wire.packets[setup.frame - 1][1], 14 + 4 * len(ue.link.sctp.path.vlans)
        for frame in setup.deliveries()[0].frames:
            assert frame[:header] == original[:header]
            assert len(frame) - header <= 1500

    name = system.PROTOCOL.lower()
    where = f"{name}.{SETUP}_element && {name}.UERadioCapability"
    rows = tshark(wire.output, where, "sctp.checksum.status", f"{name}.UERadioCapability")
    assert rows == [["1", ue.phone.capability.hex()] for ue, _ in sent]
    assert tshark(wire.output, "ip.checksum.status == 0", "frame.number") == []


def test_the_ie_goes_between_its_neighbours(link):
    ue = waiting(link)
    around = {
        S1: {41: {"servingPLMN": b"\0\xf1\x10"}, 106: 1},
        N2: {36: {"servingPLMN": b"\0\xf1\x10"}, 31: 1},
    }
    setup = ue.context_setup(masked=True, ies=around[type(link)])
    before, after = around[type(link)]
    order = list(link.codec.decode(setup.delivered())[1])
    assert order[order.index(before) :][:3] == [before, link.CAPABILITY, after]


def test_match_and_check(link):
    ue = waiting(link)
    assert ue.match().added() == {link.CAPABILITY: ue.phone.capability}


def test_paging(link):
    link.register(phone := Phone(paging=octets(8)))
    link.register(without := Phone())
    assert link.page(phone).added() == {link.PAGING: link.paging_value(phone.paging)}
    assert link.page(without).added() == {}
    assert link.page(phone, {link.PAGING: link.paging_value(octets(8))}).added() == {}


def test_paging_by_imsi_until_a_guti_is_hidden(wire):
    """Under a GUTI that was not seen, a capability update would go unnoticed."""
    link, clear, hidden = S1(wire), Phone(paging=octets(8)), Phone(paging=octets(8), ciphered=True)
    link.register(clear)
    link.register(hidden)
    assert link.page(clear, by_imsi=True).added() == {link.PAGING: clear.paging}
    assert link.page(hidden, by_imsi=True).added() == link.page(hidden).added() == {}


@pytest.mark.parametrize("size", [100, 3000], ids=["fits", "unbundled"])
def test_bundled_chunks_all_arrive_in_order(link, size):
    # Until a fragmented message has arrived, only one is outstanding.
    waiting(link, size).context_setup()
    ues = [waiting(link, size), link.request_service(Phone(tmsi=1)), waiting(link, size)]
    setups = [link.prepare(CORE, SETUP, ue.setup_ies()) for ue in ues]
    sack, before = SCTPChunkSACK(cumul_tsn_ack=7, a_rwnd=65536), len(link.wire.out())
    link.sctp.send(CORE, sack, *(setup.chunks[0] for setup in setups))
    expected = [ues[0].phone.capability, None, ues[2].phone.capability]
    assert [setup.supplied() for setup in setups] == expected

    frames = link.wire.out()[before:]
    first, *data = [chunk for datagram in datagrams(frames) for chunk in datagram.chunks()]
    assert first == bytes(sack)
    assert [int.from_bytes(chunk[4:8]) for chunk in data] == [s.chunks[0].tsn for s in setups]
    assert (len(frames) == 1) == (size == 100)


def test_left_alone_with_a_capability(link):
    setup = waiting(link).context_setup(capability=octets(50))
    left_alone(link, setup.frame, "has_capability")


@pytest.mark.parametrize("message", ["context_setup", "match"])
def test_left_alone_with_a_capability_id(link, message):
    sent = getattr(waiting(link), message)(ies={link.CAPABILITY_ID: octets(10)})
    left_alone(link, sent.frame, "has_capability_id")


def test_left_alone_under_sctp_auth(link):
    setup = link.prepare(CORE, SETUP, waiting(link).setup_ies())
    auth = SCTPChunkAuthentication(HMAC_function=1, HMAC=octets(20))
    left_alone(link, link.sctp.send(CORE, auth, *setup.chunks), "sctp_auth")


@pytest.mark.parametrize("pieces", [{"size": 40}, {"fragment_size": 48}], ids=["sctp", "ip"])
def test_left_alone_in_fragments(link, pieces):
    setup = link.send(CORE, SETUP, waiting(link).setup_ies(), **pieces)
    left_alone(link, setup.frame, "fragmented")


def test_left_alone_beyond_one_datagram(link):
    ue = waiting(link, 65_536)
    assert link.wire.learned(link.KIND) == [ue.phone.capability]
    left_alone(link, ue.context_setup().frame, "would_not_fit")


def test_the_largest_that_fits_one_datagram(link):
    ues = [waiting(link, size) for size in range(65_330, 65_430, 20)]
    setups = [ue.context_setup() for ue in ues]
    supplied = [s.supplied() == ue.phone.capability for ue, s in zip(ues, setups, strict=True)]
    assert supplied == sorted(supplied, reverse=True)
    assert supplied[0]
    assert not supplied[-1]


def test_left_alone_where_fragments_are_forbidden(link):
    link.wire.configure(enrich={"fragment": False})
    left_alone(link, waiting(link, 1500).context_setup().frame, "would_not_fit")
    ue = waiting(link, 1200)
    assert ue.context_setup().supplied() == ue.phone.capability


@pytest.mark.parametrize("off", ["context_setup", "check", "paging"])
def test_switches(link, off):
    link.wire.configure(enrich={off: False})
    ue = waiting(link)
    sent = {"paging": link.page(ue.phone), "check": ue.match(), "context_setup": ue.context_setup()}
    assert [switch for switch in sent if not sent[switch].added()] == [off]
    assert [event["reason"] for event in sent[off].events("skipped")] == ["disabled"]


def test_dry_run(link):
    link.wire.configure(enrich={"dry_run": True})
    ue = waiting(link)
    for sent in link.page(ue.phone), ue.match(), ue.context_setup():
        left_alone(link, sent.frame, "dry_run")


def test_other_sctp_users_are_not_touched(wire):
    link = S1(wire)
    ue = waiting(link)
    link.sctp.ppid = 46
    link.sctp.ports[CORE] = 3868
    ue.context_setup()
    assert ue.report().events("learned") == []
    assert wire.unchanged()


@pytest.mark.parametrize(("port", "ppid"), [(5000, None), (None, 0)], ids=["ppid", "port"])
def test_the_link_is_known_by_its_ppid_or_its_port(system, wire, port, ppid):
    link = system(wire, start=False)
    link.sctp.ports[CORE] = port or link.PORT
    link.sctp.ppid = link.PPID if ppid is None else ppid
    ue = waiting(link)
    assert ue.context_setup().supplied() == ue.phone.capability


def test_inline_a_bad_checksum_is_forwarded_and_teaches_nothing(appliance):
    link = S1(appliance)
    ue = link.register(phone := Phone(), release=False)
    report = link.prepare(RAN, link.INDICATION, ue.report_ies())
    (frame,) = link.sctp.frames(RAN, *report.chunks)
    appliance.send(RAN, damaged := frame.replace(phone.capability, octets(200)))
    assert appliance.received[CORE][-1] == damaged
    appliance.forget()
    appliance.send(RAN, frame)
    ue.release()
    assert link.service(phone).supplied() == phone.capability


@pytest.mark.parametrize("fragment", [True, False])
def test_routers_may_fragment_what_has_grown(link, fragment):
    link.wire.configure(enrich={"fragment": fragment})
    ue = waiting(link, 1200)
    setup = ue.context_setup()
    assert setup.supplied() == ue.phone.capability
    (frame,) = setup.deliveries()[0].frames
    assert frame[20:22] == (b"\0\0" if fragment else b"\x40\0")
