"""Gb: what is learned (TS 23.060 6.14 and 13.2) and how it is answered (TS 48.018 7.2)."""

import pytest
from kit import CORE, RAN, Gb, Path, Phone, Recording, octets
from kit import gb as pdu
from kit.gb import foreign_tlli, gmm, random_tlli
from kit.nas import encode
from kit.phone import gprs_capability, mobile_identity, new_tmsi
from kit.tools import tshark
from scapy.layers.inet import IPOption_NOP
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop

V6 = ("2001:db8::1", "2001:db8::2")


@pytest.fixture(params=[1, 4], ids=["1-worker", "4-workers"])
def wire(tmp_path, request):
    return Recording(tmp_path, workers=request.param)


@pytest.fixture
def gb(wire):
    return Gb(wire)


@pytest.fixture
def phone(gb):
    gb.attach(phone := Phone())
    return phone


def record(phone):
    return phone.imsi, phone.gprs


def test_tshark_reads_each_ack_on_its_requests_path(wire):
    paths = [
        Path(),
        Path(vlans=(5,)),
        Path(vlans=(100, 6)),
        Path(extras=(IPOption_NOP(),) * 4),
        Path(*V6),
        Path(*V6, vlans=(7,), extras=(IPv6ExtHdrHopByHop(), IPv6ExtHdrDestOpt())),
    ]
    expected = []
    for bvci, (path, port) in enumerate(zip(paths, [23000, 2157, 2158] * 2, strict=True), 2):
        gb = Gb(wire, path, bvci=bvci, port=port)
        gb.attach(phone := Phone())
        asked = gb.ask(phone.tmsi)
        assert asked.supplied() == record(phone)
        request, (ack,) = wire.packets[-1][1], asked.outcome().frames
        tags = slice(12, 14 + 4 * len(path.vlans))
        assert (ack[:6], ack[6:12], ack[tags]) == (request[6:12], request[:6], request[tags])
        v4, v6 = ("", path.ran) if ":" in path.ran else (path.ran, "")
        expected.append([v4, v6, v4 and "1", "1", str(bvci), phone.imsi, str(asked.tag), "12"])

    # Each request is replaced by its ACK.
    assert len(wire.out()) == len(wire.packets)
    fields = "ip.dst ipv6.dst ip.checksum.status udp.checksum.status nsip.bvci e212.imsi bssgp.tag"
    fields += " gsm_a.gm.gmm.rac.gprs_multi_slot_class"
    rows = tshark(wire.output, "bssgp.pdu_type == 9", *fields.split())
    assert [[*row[:-1], str(int(row[-1], 0))] for row in rows] == expected


def test_events(gb, phone):
    asked = gb.ask(phone.tmsi)
    (event,) = gb.wire.events("answered", frame=asked.frame)
    expected = {"interface": "gb", "imsi": phone.imsi, "kind": "gprs"}
    assert event.items() >= (expected | {"capability": phone.gprs.hex()}).items()
    assert gb.wire.learned("gprs", frame=1) == [phone.gprs]


def test_a_miss_goes_on_to_the_sgsn(gb):
    asked = gb.ask(new_tmsi())
    assert gb.wire.unchanged()
    assert gb.wire.events("skipped", frame=asked.frame, reason="unknown_subscriber")


@pytest.mark.parametrize("with_imsi", [False, True], ids=["clause 7.2", "table 10.7"])
def test_a_miss_is_answered_by_a_setting(gb, with_imsi):
    gb.wire.configure(gb={"miss": "answer", "imsi_with_no_capability": with_imsi})
    only_imsi, only_capability, imsi = new_tmsi(), new_tmsi(), Phone().imsi
    gb.downlink(only_imsi, encode(gmm.GMMInformation), imsi=imsi)
    gb.ra_capability(only_capability, gprs_capability())
    for tlli, *rest in [
        (new_tmsi(), pdu.TLLI_UNKNOWN),
        (only_imsi, pdu.NO_CAPABILITY, imsi if with_imsi else None),
        (only_capability, pdu.NO_CAPABILITY),
    ]:
        asked = gb.ask(tlli)
        assert asked.answer() == pdu.unitdata(gb.bvci, pdu.update_ack(tlli, asked.tag, *rest))


@pytest.mark.parametrize(
    "settings",
    [
        {"gb": {"answer": False}},
        {"gb": {"peers": ["10.9.0.0/16"], "miss": "answer"}},
        {"gb": {"ports": [5000]}},
    ],
    ids=["off", "not a peer", "other port"],
)
def test_settings_that_leave_a_request_to_the_sgsn(gb, phone, settings):
    gb.wire.configure(**settings)
    gb.ask(phone.tmsi)
    assert gb.wire.unchanged()


def test_a_listed_peer_is_answered_on_a_listed_port(wire):
    wire.configure(gb={"peers": ["10.0.0.1"], "ports": [5000]})
    gb = Gb(wire, port=5000)
    gb.attach(phone := Phone())
    assert gb.ask(phone.tmsi).supplied() == record(phone)


def test_request_encodings(gb, phone):
    tlli = phone.tmsi.to_bytes(4)
    long_lengths = b"\x08\x1f\x00\x04" + tlli + b"\x1e\x00\x01\x01"
    unknown_ie = pdu.update(phone.tmsi, 2) + pdu.tlv(0xF0, b"newer")
    for tag, request in enumerate([long_lengths, unknown_ie], 1):
        gb.send(RAN, request)
        ack = pdu.unitdata(gb.bvci, pdu.update_ack(phone.tmsi, tag, pdu.OK, *record(phone)))
        assert gb.wire.out()[-1][42:] == ack


def test_malformed_requests_pass(gb, phone):
    request = pdu.update(phone.tmsi, 1)
    for length in range(len(request)):
        gb.send(RAN, request[:length])
    # TS 48.018 5.4.1: the procedure belongs to a PTP BVC.
    for bvci in 0, 1:
        Gb(gb.wire, bvci=bvci).send(RAN, request)
    assert gb.wire.unchanged()


def test_an_attach_in_ip_fragments(gb):
    phone, tlli = Phone(tmsi=new_tmsi(), gprs=gprs_capability(200)), random_tlli()
    gb.send(RAN, gb.uplink_pdu(tlli, pdu.attach_request(phone)), fragment_size=64)
    gb.downlink(tlli, pdu.attach_accept(phone))
    gb.uplink(phone.tmsi, encode(gmm.GMMAttachComplete))
    assert gb.ask(phone.tmsi).supplied() == record(phone)


def test_learned_from_dl_unitdata_and_replaced_by_ra_capability(gb):
    phone = Phone(tmsi=new_tmsi())
    gb.downlink(phone.tmsi, octets(20), imsi=phone.imsi, capability=phone.gprs, ciphered=True)
    assert gb.ask(phone.tmsi).supplied() == record(phone)
    phone.gprs = gprs_capability()
    gb.ra_capability(phone.tmsi, phone.gprs)
    assert gb.ask(phone.tmsi).supplied() == record(phone)


@pytest.mark.parametrize("tag_matches", [True, False])
def test_learned_from_the_sgsns_ack(gb, tag_matches):
    phone = Phone(tmsi=new_tmsi())
    earlier, last = gb.ask(phone.tmsi), gb.ask(phone.tmsi)
    tag = last.tag if tag_matches else earlier.tag
    gb.send(CORE, pdu.update_ack(phone.tmsi, tag, pdu.OK, *record(phone)))
    assert gb.ask(phone.tmsi).supplied() == (record(phone) if tag_matches else None)


@pytest.mark.parametrize("cause", [pdu.TLLI_UNKNOWN, pdu.NO_CAPABILITY, 0x7F])
def test_an_ack_that_is_not_ok_teaches_no_capability(gb, cause):
    phone = Phone(tmsi=new_tmsi())
    gb.send(CORE, pdu.update_ack(phone.tmsi, gb.ask(phone.tmsi).tag, cause, *record(phone)))
    assert gb.ask(phone.tmsi).supplied() is None


def test_a_routeing_area_update_wins_and_changes_the_tlli(gb, phone):
    old, other_cell, network = phone.tmsi, Gb(gb.wire, Path(ran="10.0.0.2"), bvci=3), octets(3)
    phone.gprs, phone.tmsi = gprs_capability(), new_tmsi()
    other_cell.uplink(foreign_tlli(old), pdu.area_update_request(phone, MSNetCap=network))
    other_cell.downlink(foreign_tlli(old), pdu.area_update_accept(phone))
    other_cell.uplink(phone.tmsi, encode(gmm.GMMRoutingAreaUpdateComplete))
    assert other_cell.ask(phone.tmsi).supplied() == record(phone)
    assert gb.ask(old).supplied() in (None, record(phone))
    assert gb.wire.learned("gprs-ms-network") == [pdu.NETWORK_CAPABILITY, network]


def test_a_routeing_area_update_that_keeps_the_p_tmsi(gb, phone):
    phone.gprs = gprs_capability()
    gb.uplink(phone.tmsi, pdu.area_update_request(phone))
    assert gb.ask(phone.tmsi).supplied() in (None, record(phone))
    gb.downlink(phone.tmsi, encode(gmm.GMMRoutingAreaUpdateAccept, RAI=pdu.RAI))
    assert gb.ask(phone.tmsi).supplied() == record(phone)


def test_p_tmsi_reallocation(gb, phone):
    old, phone.tmsi = phone.tmsi, new_tmsi()
    gb.downlink(
        old, encode(gmm.GMMPTMSIReallocationCommand, AllocPTMSI=pdu.p_tmsi(phone.tmsi), RAI=pdu.RAI)
    )
    gb.uplink(phone.tmsi, encode(gmm.GMMPTMSIReallocationComplete))
    assert gb.ask(phone.tmsi).supplied() == record(phone)


def test_a_tlli_change_under_ciphering_shows_in_dl_unitdata(gb, phone):
    old, phone.tmsi = phone.tmsi, new_tmsi()
    gb.downlink(phone.tmsi, octets(20), old_tlli=old, ciphered=True)
    assert gb.ask(phone.tmsi).supplied() == record(phone)


def test_ciphered_llc_is_not_read(gb, phone):
    gb.uplink(phone.tmsi, pdu.area_update_request(Phone()), ciphered=True)
    gb.downlink(phone.tmsi, pdu.detach_request(2), ciphered=True)
    assert gb.wire.learned("gprs") == [phone.gprs]
    assert gb.wire.events("deleted") == []


def test_a_tlli_that_the_sgsn_gives_to_another_imsi(gb, phone):
    gb.downlink(phone.tmsi, octets(20), imsi=Phone().imsi, ciphered=True)
    assert gb.ask(phone.tmsi).supplied() is None
    gb.attach(other := Phone(), tmsi=phone.tmsi)
    assert gb.ask(phone.tmsi).supplied() == record(other)


@pytest.mark.parametrize("how", ["by the phone", "power off", "by the network"])
def test_detach(gb, phone, how):
    if how == "by the phone":
        gb.detach(phone)
    elif how == "power off":
        gb.uplink(phone.tmsi, pdu.detach_request(0b1001))
    else:
        gb.downlink(phone.tmsi, pdu.detach_request(2))
    assert gb.ask(phone.tmsi).supplied() is None


def test_an_imsi_detach_leaves_gprs_attached(gb, phone):
    gb.uplink(phone.tmsi, pdu.detach_request(2))
    gb.downlink(phone.tmsi, encode(gmm.GMMDetachAcceptMT))
    assert gb.ask(phone.tmsi).supplied() == record(phone)


def test_an_attach_by_p_tmsi_with_an_identity_response(gb):
    phone = Phone(tmsi=new_tmsi())
    tlli = foreign_tlli(phone.tmsi)
    gb.uplink(tlli, pdu.attach_request(phone, by_ptmsi=True))
    gb.downlink(tlli, encode(gmm.GMMIdentityRequest, IDType=1))
    gb.uplink(tlli, encode(gmm.GMMIdentityResponse, ID=mobile_identity(phone.imsi)))
    phone.tmsi = new_tmsi()
    gb.downlink(tlli, pdu.attach_accept(phone))
    gb.uplink(phone.tmsi, encode(gmm.GMMAttachComplete))
    assert gb.ask(phone.tmsi).supplied() == record(phone)


@pytest.mark.parametrize(
    "other", [{"bvci": 3}, {"path": Path(ran="10.0.0.2")}], ids=["cell", "bss"]
)
@pytest.mark.parametrize("tlli", [0x7812_3456, 0x8012_3456], ids=["random", "foreign"])
def test_the_same_tlli_in_two_cells(gb, other, tlli):
    cells = {gb: Phone(tmsi=new_tmsi()), Gb(gb.wire, **other): Phone(tmsi=new_tmsi())}
    for cell, phone in cells.items():
        cell.uplink(tlli, pdu.attach_request(phone))
    for cell, phone in cells.items():
        cell.downlink(tlli, pdu.attach_accept(phone))
    for cell, phone in cells.items():
        assert cell.ask(tlli).supplied() == record(phone)
        cell.uplink(phone.tmsi, encode(gmm.GMMAttachComplete))
        assert cell.ask(phone.tmsi).supplied() == record(phone)
    assert Gb(gb.wire, bvci=9).ask(tlli).supplied() is None


def test_a_local_tlli_belongs_to_its_sgsn_in_any_cell(gb, phone):
    assert Gb(gb.wire, Path(ran="10.0.0.2"), bvci=3).ask(phone.tmsi).supplied() == record(phone)
    assert Gb(gb.wire, Path(core="10.0.0.200")).ask(phone.tmsi).supplied() is None


@pytest.mark.parametrize("claim", ["IMSI", "P-TMSI", "local TLLI"])
@pytest.mark.parametrize("rejected", [True, False])
def test_an_attach_that_the_sgsn_never_accepts(gb, phone, claim, rejected):
    forger = Phone(imsi=phone.imsi, tmsi=phone.tmsi)
    tlli = {"IMSI": random_tlli(), "P-TMSI": foreign_tlli(phone.tmsi), "local TLLI": phone.tmsi}[
        claim
    ]
    gb.uplink(tlli, pdu.attach_request(forger, by_ptmsi=claim != "IMSI"))
    if rejected:
        gb.downlink(tlli, encode(gmm.GMMAttachReject, GMMCause=b"\x03"))
    assert gb.ask(phone.tmsi).supplied() in (None, record(phone))


def test_an_unaccepted_attach_does_not_disclose_the_imsi_of_a_p_tmsi(gb, phone):
    gb.uplink(tlli := random_tlli(), pdu.attach_request(Phone(tmsi=phone.tmsi), by_ptmsi=True))
    assert gb.ask(tlli).supplied() is None


def test_codecs_and_drx_are_kept(gb):
    gb.attach(Phone(), SuppCodecs=(codecs := bytes.fromhex("04026004")))
    assert gb.wire.learned("gprs-codecs") == [codecs]
    assert gb.wire.learned("gprs-drx") == [b"\x0a\x00"]


def test_at_capacity_the_stalest_go_first(tmp_path):
    wire = Recording(tmp_path)
    wire.configure(capacity=100)
    gb, phones = Gb(wire), [Phone(tmsi=new_tmsi()) for _ in range(400)]
    for number, phone in enumerate(phones):
        gb.downlink(phone.tmsi, b"", imsi=phone.imsi, capability=phone.gprs, ciphered=True)
        wire.wait(20)
        if number % 10 == 0:
            gb.downlink(phones[0].tmsi, octets(20), imsi=phones[0].imsi, ciphered=True)
    recent, stale = [gb.ask(p.tmsi) for p in phones[-10:]], [gb.ask(p.tmsi) for p in phones[1:11]]
    assert [ask.supplied() for ask in recent] == [record(phone) for phone in phones[-10:]]
    assert [ask.supplied() for ask in stale] == [None] * 10
    assert gb.ask(phones[0].tmsi).supplied() == record(phones[0])


@pytest.mark.parametrize("carrier", ["DL-UNITDATA", "RA-CAPABILITY", "ACK"])
def test_zeros_from_the_sgsn_are_no_capability(gb, phone, carrier):
    unknown = Phone(tmsi=new_tmsi())
    for one in phone, unknown:
        if carrier == "DL-UNITDATA":
            gb.downlink(one.tmsi, octets(20), imsi=one.imsi, capability=bytes(12), ciphered=True)
        elif carrier == "RA-CAPABILITY":
            gb.ra_capability(one.tmsi, bytes(12))
        else:
            gb.send(
                CORE, pdu.update_ack(one.tmsi, gb.ask(one.tmsi).tag, pdu.OK, one.imsi, bytes(1))
            )
    assert [gb.ask(one.tmsi).supplied() for one in (phone, unknown)] == [record(phone), None]
    assert len(gb.wire.events("skipped", reason="empty_capability")) == 2


@pytest.mark.parametrize("ciphered", [False, True], ids=["clear", "ciphered"])
def test_the_periodic_update_ends_a_capability_whose_change_was_missed(gb, phone, ciphered):
    phone.gprs = gprs_capability()
    gb.wire.wait(54 * 60)
    gb.uplink(phone.tmsi, pdu.area_update_request(phone))
    accept = encode(gmm.GMMRoutingAreaUpdateAccept, RAI=pdu.RAI)
    gb.downlink(phone.tmsi, accept, imsi=phone.imsi, ciphered=ciphered)
    assert gb.ask(phone.tmsi).supplied() == (None if ciphered else record(phone))


def test_each_unanswered_request_is_counted_once_with_its_reason(gb, phone):
    request = pdu.update(phone.tmsi, 1)
    gb.downlink(bare := new_tmsi(), encode(gmm.GMMInformation), imsi=Phone().imsi)
    gb.ra_capability(nameless := new_tmsi(), gprs_capability())
    gb.wire.configure(gb={"peers": ["10.0.0.1"]})
    reasons = {
        gb.ask(new_tmsi()).frame: "unknown_subscriber",
        gb.ask(bare).frame: "no_capability",
        gb.ask(nameless).frame: "no_imsi",
        gb.ask(phone.tmsi, fragment_size=16).frame: "fragmented",
        Gb(gb.wire, Path(ran="10.0.0.2")).ask(phone.tmsi).frame: "peer_not_allowed",
        gb.send(RAN, request[:-1]): "malformed",
        Gb(gb.wire, bvci=0).send(RAN, request): "malformed",
    }
    skipped = gb.wire.events("skipped", message="RA-CAPABILITY-UPDATE")
    assert [(event["frame"], event["reason"]) for event in skipped] == list(reasons.items())
