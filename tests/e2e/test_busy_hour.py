"""The generator's busy hour, read by tshark and pycrate."""

import itertools
import json
from collections import Counter

import pytest
from kit.codec import codec
from kit.tools import capcache, tshark
from scapy.utils import RawPcapReader

# Like real ciphertext, some of the generator's happens to start as a plain message does.
CIPHERED = "nas-eps.null_decipher:FALSE"
PROTOCOLS = {18: "S1AP", 60: "NGAP"}
FIRST = 1500


def written(folder, *options):
    capture = folder / "busy-hour.pcap"
    capcache("load", "--write", capture, "--traffic=busy-hour", *options)
    return capture


def chunks(capture):
    """Each chunk, with its packet's addresses."""
    for frame, _ in RawPcapReader(str(capture)):
        rest = frame[46:]
        while rest:
            length = int.from_bytes(rest[2:4])
            yield frame[26:34], rest[:length]
            rest = rest[length + -length % 4 :]


def pdus(capture):
    pieces = b""
    for _, chunk in chunks(capture):
        if chunk[0] == 0:
            pieces += chunk[16:]
            if chunk[1] & 1:
                yield PROTOCOLS[chunk[15]], pieces
                pieces = b""


def messages(capture, protocol):
    return [codec(protocol).decode(pdu) for found, pdu in pdus(capture) if found == protocol]


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    options = "--subscribers=16", "--associations=16", "--updates=20", "--arrivals=20"
    return written(tmp_path_factory.mktemp("varied"), *options, "--count=700")


@pytest.fixture(scope="module")
def one_phone_each(tmp_path_factory):
    options = f"--first={FIRST}", "--subscribers=2", "--capability-size=16", "--count=150"
    return written(tmp_path_factory.mktemp("one"), *options)


def test_tshark_finds_no_fault(varied):
    fields = "sctp.checksum.status", "ip.checksum.status", "_ws.expert.message"
    sizes = "s1ap.UERadioCapability", "ngap.UERadioCapability"
    frames = tshark(varied, "frame", *fields, *sizes, options=[CIPHERED])
    assert {tuple(frame[:3]) for frame in frames} == {("1", "1", "")}
    lengths = {len(frame[3] + frame[4]) // 2 for frame in frames} - {0}
    assert 1024 <= min(lengths) < 2048 and 8192 < max(lengths) <= 12_288


def test_pycrate_encodes_each_kind_of_message_the_same(varied):
    """Its encoder puts the IEs in the specification's order, with their criticalities."""
    kinds = {(protocol, pdu[:3], len(pdu)): pdu for protocol, pdu in pdus(varied)}
    names = set()
    for (protocol, _, _), pdu in kinds.items():
        name, ies = codec(protocol).decode(pdu)
        assert codec(protocol).encode(name, ies) == pdu, name
        table = codec(protocol).table(name)
        assert {id_ for id_, ie in table.items() if ie["presence"] == "mandatory"} <= ies.keys()
        names.add((protocol, name))
    assert Counter(protocol for protocol, _ in names) == {"S1AP": 14, "NGAP": 16}


def test_sacks_come_bundled_and_alone_and_acknowledge_everything(varied):
    sent, acknowledged = {}, {}
    for addresses, chunk in chunks(varied):
        if chunk[0] == 0:
            sent[addresses] = chunk[4:8]
        elif chunk[0] == 3:
            acknowledged[addresses[4:] + addresses[:4]] = chunk[4:8]
    assert sent == acknowledged
    frames = tshark(varied, "sctp.chunk_type == 3", "sctp.chunk_type", "sctp.sack_a_rwnd")
    assert {frame[0] for frame in frames} == {"3", "3,0"}
    assert all(100_000 < int(frame[1]) <= 106_496 for frame in frames)


def uplink_counts(found, nas_ie, at):
    """The sequence number of each protected uplink NAS message, since the last new context."""
    counts = []
    for name, ies in found:
        if name not in ("InitialUEMessage", "UplinkNASTransport"):
            continue
        nas = ies[nas_ie]
        header = nas[1] if at == 6 else nas[0] >> 4
        if header == 4:
            counts = []
        if header:
            counts.append(nas[1] if header == 12 else nas[at])
    return [count % 32 for count in counts]


def test_an_eps_phone_counts_its_messages_and_keeps_its_tunnel(one_phone_each):
    found = messages(one_phone_each, "S1AP")
    counts = uplink_counts(found, 26, 5)
    assert len(counts) > 40 and counts == [number % 32 for number in range(len(counts))]

    bearers = [
        ies[24][0]["value"][1] for name, ies in found if name == "InitialContextSetupRequest"
    ]
    assert len({(bearer["transportLayerAddress"], bearer["gTP-TEID"]) for bearer in bearers}) == 1
    assert len({ies[96]["m-TMSI"] for _, ies in found if 96 in ies}) > 1
    pages = [
        (ies, next_ies)
        for (name, ies), (_, next_ies) in itertools.pairwise(found)
        if name == "Paging"
    ]
    assert {page[80] for page, _ in pages} == {(int(f"00101{FIRST:010}") % 1024, 10)}
    assert all(page[43][1] == answer[96] for page, answer in pages)


def test_a_5gs_phone_counts_its_messages_and_gets_a_new_guti_after_each_page(one_phone_each):
    found = messages(one_phone_each, "NGAP")
    counts = uplink_counts(found, 38, 6)
    assert len(counts) > 40 and counts == [number % 32 for number in range(len(counts))]

    paged = [ies[115][1]["fiveG-TMSI"] for name, ies in found if name == "Paging"]
    assert len(set(paged)) == len(paged) > 5
    tunnels = tshark(one_phone_each, "ngap.gTP_TEID and ip.src == 198.18.0.3", "ngap.gTP_TEID")
    assert len(tunnels) > 20 and {teid for [teid] in tunnels} == {"00000001"}


@pytest.mark.parametrize("limit", [299, 300])
def test_the_core_sends_what_it_keeps_and_the_ran_reports_the_rest(tmp_path, limit):
    options = "--subscribers=2", "--capability-size=300", "--count=20", "--no-masked-imeisv"
    found = messages(written(tmp_path, *options, f"--core-keeps={limit}"), "S1AP")
    setups = [
        (74 in ies, 192 in ies, following == "UECapabilityInfoIndication")
        for (name, ies), (following, _) in itertools.pairwise(found)
        if name == "InitialContextSetupRequest"
    ]
    assert setups[0] == (False, False, True)
    assert set(setups[1:]) == {(limit == 300, False, limit == 299)}


@pytest.mark.parametrize("workers", [1, 4])
def test_in_process_the_ran_reports_exactly_when_a_setup_came_without(workers):
    options = "--traffic=busy-hour", "--subscribers=100", "--count=1000", "--json"
    done = capcache("load", f"--in-process={workers}", *options)
    asked = json.loads(done.stdout.splitlines()[-1])
    assert asked["answered"] == asked["s1"]["setups"]["filled"] + asked["n2"]["setups"]["filled"]
    assert asked["answered"] > 100 and asked["taught"] == asked["unanswered"]
    assert asked["engine"]["gauges"]["associations"] == 100
