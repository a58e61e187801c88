"""A connection is followed through handovers, resets and restarts, on any number of workers."""

import pytest
from kit import CORE, N2, RAN, Path, Phone, Recording, octets
from kit.link import Connection
from kit.phone import serial
from scapy.layers.sctp import (
    SCTPChunkAbort,
    SCTPChunkInit,
    SCTPChunkInitAck,
    SCTPChunkParamIPv4Addr,
    SCTPChunkSACK,
)


@pytest.fixture(params=[1, 4], ids=["1-worker", "4-workers"])
def wire(tmp_path, request):
    return Recording(tmp_path, workers=request.param)


@pytest.fixture
def targets(system, wire):
    """Enough other RAN nodes that some are on other workers."""
    return [system(wire, Path(ran=f"10.0.1.{host}")) for host in range(1, 4)]


def report_another(ue):
    ue.phone.capability = octets(250)
    ue.report()
    ue.release()


@pytest.mark.parametrize("move", [Connection.hand_over, Connection.switch_path])
@pytest.mark.parametrize("new_core_id", [False, True])
def test_a_capability_reported_at_the_target(link, targets, move, new_core_id):
    phones = [Phone() for _ in targets]
    for phone, target in zip(phones, targets, strict=True):
        ue = link.register(phone, release=False)
        report_another(move(ue, target, core_id=serial() if new_core_id else ue.core_id))
    # Handover containers pass untouched.
    assert link.wire.unchanged()
    setups = [link.service(phone) for phone in phones]
    assert [setup.supplied() for setup in setups] == [phone.capability for phone in phones]


def test_a_guti_and_an_update_flag_after_a_chain_of_moves(link, targets):
    ue = link.register(phone := Phone(), release=False)
    ue = ue.hand_over(targets[0]).switch_path(targets[1]).hand_over(targets[2])
    ue.reallocate()
    ue.release()
    ue = link.request_service(phone)
    assert ue.context_setup().supplied() == phone.capability

    ue = ue.switch_path(targets[0])
    ue.uplink(link.nas.update(phone, capability_update=True))
    ue.downlink(link.nas.protect(phone, link.nas.update_accept(phone)))
    ue.release()
    assert link.service(phone).supplied() is None


def test_an_arrival_by_handover_that_never_shows_an_identity(link, targets):
    link.register(bystander := Phone())
    stranger = Connection(link, Phone()).hand_over(targets[0])
    assert [event["imsi"] for event in stranger.report().events("learned")] == [None]
    assert link.service(bystander).supplied() == bystander.capability


def test_reroute(link, system, wire):
    wire.configure(network=[{"name": "pool", "addresses": ["10.0.0.100", "10.0.0.101"]}])
    second = system(wire, Path(core="10.0.0.101"))
    link.register(phone := Phone())
    link.reroute(first := link.request_service(phone))
    ue = second.request_service(phone, ran_id=first.ran_id)
    assert ue.context_setup().supplied() == phone.capability


def test_a_changed_amf_ue_id(wire):
    link = N2(wire)
    ue = link.register(phone := Phone(), release=False)
    ue.send(CORE, "UEContextModificationRequest", {40: (new_id := 2**39 + 5)})
    ue.core_id = new_id
    ue.send(RAN, "UEContextModificationResponse")
    report_another(ue.switch_path(N2(wire, Path(ran="10.0.1.1"))))
    assert link.service(phone).supplied() == phone.capability


@pytest.mark.parametrize(
    "ids", [{"core_id": 1}, {"ran_id": 1}, {"core_id": 1, "ran_id": 1}], ids=str
)
def test_ue_ids_that_are_used_again_without_a_release(link, ids):
    phones = [Phone(), Phone(), Phone()]
    for phone in phones:
        ue = link.connect(phone, link.nas.register(phone), **ids)
        ue.secure()
        ue.accept()
        ue.report()
    setups = [link.request_service(phone, **ids).context_setup() for phone in phones]
    assert [setup.supplied() for setup in setups] == [phone.capability for phone in phones]


def test_the_widest_and_narrowest_ue_ids(link):
    widest = (2**40 - 1, 2**32 - 1) if isinstance(link, N2) else (2**32 - 1, 2**24 - 1)
    link.register(phone := Phone())
    for core_id, ran_id in widest, (0, 0):
        ue = link.request_service(phone, core_id=core_id, ran_id=ran_id)
        assert ue.context_setup().supplied() == phone.capability


def restart(link, _):
    link.sctp.reset()
    link.sctp.handshake()
    link.setup()


def abort(link, ue):
    link.sctp.send(CORE, SCTPChunkAbort())
    restart(link, ue)


def silence(link, _):
    """Expiry works in bounded steps, which in a replay only frames drive."""
    for _ in range(200):
        link.wire.wait(3000)
        link.wire.send(RAN, bytes(60))


ENDINGS = {
    "release": lambda link, ue: ue.release(),
    "release complete alone": lambda link, ue: ue.send(RAN, "UEContextReleaseComplete"),
    "reset by the RAN": lambda link, ue: link.reset(RAN),
    "reset by the core": lambda link, ue: link.reset(CORE),
    "partial reset": lambda link, ue: link.reset(CORE, ue),
    "new setup": lambda link, ue: link.setup(),
    "restart": restart,
    "abort": abort,
    "a week of silence": silence,
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_connection_ends_and_its_record_stays(link, ending):
    ue = link.register(phone := Phone(), release=False)
    ENDINGS[ending](link, ue)
    # The same ids now mean a phone whose first message was not seen.
    stranger = Connection(link, Phone(), ue.ran_id, ue.core_id)
    assert stranger.context_setup().supplied() is None
    stranger.report()
    expected = None if ending == "a week of silence" else phone.capability
    assert link.service(phone).supplied() == expected


def test_a_partial_reset_leaves_other_connections(link):
    ues = [link.register(Phone(), release=False) for _ in range(2)]
    link.reset(RAN, ues[0])
    report_another(ues[1])
    assert link.service(ues[1].phone).supplied() == ues[1].phone.capability


def test_an_association_joined_midway(system, wire):
    link = system(wire, start=False)
    link.register(phone := Phone())
    assert link.service(phone).supplied() == phone.capability


@pytest.mark.parametrize("handshake_seen", [True, False])
def test_multihoming(system, wire, handshake_seen):
    link, second = system(wire, start=False), Path("10.0.9.1", "10.0.9.100")
    if handshake_seen:
        addresses = {
            side: [SCTPChunkParamIPv4Addr(addr=getattr(second, side))] for side in (RAN, CORE)
        }
        link.sctp.handshake(addresses)
    ue = link.register(phone := Phone(capability=octets(3000)), report=False, release=False)
    chunks = link.prepare(RAN, link.INDICATION, ue.report_ies()).chunks
    for chunk, path in zip(chunks * 2, [None, second] * 3, strict=True):
        link.sctp.send(RAN, chunk, path=path)
    ue.release()
    assert wire.learned(link.KIND) == [phone.capability]

    ue = link.request_service(phone)
    link.sctp.path = second
    assert ue.context_setup().supplied() == phone.capability


def late_init(sctp):
    sctp.send(RAN, SCTPChunkInit(init_tag=7), tag=0)
    sctp.send(CORE, SCTPChunkInitAck(init_tag=8), tag=7)


def reflected_abort_with_an_old_tag(sctp):
    sctp.send(RAN, bytes([6, 1, 0, 4]), tag=7)


@pytest.mark.parametrize("stray", [late_init, reflected_abort_with_an_old_tag])
def test_what_the_peers_discard_ends_no_connection(link, stray):
    ue = link.register(phone := Phone(), release=False)
    stray(link.sctp)
    report_another(ue)
    assert link.service(phone).supplied() == phone.capability


@pytest.mark.parametrize("after", ["SCTPChunkInitAck", "SCTPChunkCookieEcho"])
def test_a_second_init_ack_is_not_the_one_that_is_echoed(system, wire, after):
    link = system(wire, start=False)
    send = link.sctp.send

    def send_with_a_second(side, *chunks, **options):
        sent = send(side, *chunks, **options)
        if type(chunks[0]).__name__ == after:
            send(CORE, SCTPChunkInitAck(init_tag=7, a_rwnd=65536))
        return sent

    link.sctp.send = send_with_a_second
    link.sctp.handshake()
    link.setup()
    link.register(phone := Phone())
    assert link.service(phone).supplied() == phone.capability


@pytest.mark.parametrize("host", range(1, 4))
def test_joined_midway_with_another_primary_path_each_way(system, wire, host):
    link = system(wire, start=False)
    primary, send = {RAN: Path(), CORE: Path(f"10.0.9.{host}", "10.0.9.100")}, link.sctp.send
    link.sctp.send = lambda side, *chunks: send(side, *chunks, path=primary[side])
    link.register(Phone())
    sack = SCTPChunkSACK(cumul_tsn_ack=link.sctp.tsns[RAN] - 1, a_rwnd=65536)
    send(CORE, sack, path=primary[RAN])
    link.register(phone := Phone())
    assert link.service(phone).supplied() == phone.capability


def test_a_connection_that_is_pushed_out_leaves_no_stale_capability(system, tmp_path):
    link = system(Recording(tmp_path, workers=1))
    link.wire.configure(limits={"connections": 1})
    ue = link.register(phone := Phone(), release=False, masked=True)
    link.register(other := Phone())
    report_another(ue)
    stale, kept = link.service(phone, masked=True), link.service(other)
    assert (stale.supplied(), kept.supplied()) == (None, other.capability)


@pytest.mark.parametrize("how", ["pushed out", "timed out"])
def test_an_association_that_is_given_up_leaves_no_stale_capability(system, tmp_path, how):
    wire = Recording(tmp_path, workers=1)
    wire.configure(limits={"associations": 1, "connection_ttl_s": 60})
    link = system(wire)
    link.register(idle := Phone())
    ue = link.register(phone := Phone(), release=False, masked=True)
    if how == "pushed out":
        system(wire, Path("10.0.9.1", "10.0.9.100"))
    else:
        wire.wait(61)
        link.sctp.send(RAN, SCTPChunkInit(init_tag=7), tag=0)
    report_another(ue)
    stale, kept = link.service(phone, masked=True), link.service(idle)
    assert (stale.supplied(), kept.supplied()) == (None, idle.capability)


@pytest.mark.parametrize("pause", [0, 61])
def test_a_message_that_is_never_joined_counts_as_missed(link, pause):
    """It hands the phone another identity, and the former one may then go to anybody."""
    ue = link.register(phone := Phone(), release=False)
    former, phone.tmsi = phone.tmsi, phone.tmsi ^ 1
    nas = link.nas.protect(phone, link.nas.reallocate(phone))
    ies = {**ue.ids, link.NAS_PDU: nas}
    first, *_ = link.prepare(CORE, "DownlinkNASTransport", ies, 20).chunks
    link.sctp.send(CORE, first)
    link.wire.wait(pause)
    link.sctp.send(RAN, SCTPChunkInit(init_tag=7), tag=0)
    ue.release()
    phone.tmsi = former
    assert link.service(phone).supplied() == (None if pause else phone.capability)
