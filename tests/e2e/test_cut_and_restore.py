"""With the capability cut from a core's context setups, `replay --write` gives back its PDUs."""

import pytest
from kit.codec import codec
from kit.frames import SCTP_PROTOCOL, datagrams, with_checksum
from kit.recording import read_pcap, replay, write_pcap
from kit.tools import capcache, tshark
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

# By payload protocol identifier: the protocol, and the id of its capability IE.
PROTOCOLS = {18: ("S1AP", 74), 60: ("NGAP", 117)}
SETUP = "InitialContextSetupRequest"
WITH_CAPABILITY = " || ".join(
    f"({p}.{SETUP}_element && {p}.UERadioCapability)" for p in ("s1ap", "ngap")
)

# The setups that must not come back, by what their connection began with.
# TS 23.401 5.11.2 and TS 23.501 5.4.4.1 forbid the capability during an attach or an initial
# registration, though these cores send it.
DELETING = "nas_eps.nas_msg_emm_type == 0x41 || nas_5gs.mm.5gs_reg_type == 1"
# A TAU whose old GUTI no accept handed out does not show whose record applies.
FOREIGN_GUTI = "nas_eps.nas_msg_emm_type == 0x48 && nas_eps.emm.m_tmsi != s1ap.m_TMSI"
# Each capture with such setups, and how many of them come back.
RESTORED = {
    "open5gs-testregistration.pcapng": 10,
    "open5gs-testattach.pcapng": 3,
    "open5gs-testcups_handover.pcapng": 2,
    "open5gs-testsimple_null_link.pcapng": 1,
    "open5gs-ipsec_reg.pcapng": 0,
}


def cut(frame):
    """The frame without the capability, and the PDU that it had; None if it has only a piece."""
    (datagram,) = [d for d in datagrams([frame]) if d.protocol == SCTP_PROTOCOL] or [None]
    packet, original = datagram.payload[:12] if datagram else b"", None
    for chunk in datagram.chunks(verify=False) if datagram else []:
        if chunk[0] == 0 and chunk[1] & 3 == 3:
            protocol, capability = PROTOCOLS[int.from_bytes(chunk[12:16])]
            message, ies = codec(protocol).decode(chunk[16:])
            if message == SETUP and capability in ies:
                original = chunk[16:]
                pdu = codec(protocol).encode(message, ies | {capability: None}, order=list(ies))
                chunk = chunk[:2] + (16 + len(pdu)).to_bytes(2) + chunk[4:16] + pdu
        packet += chunk + bytes(-len(chunk) % 4)
    if not original:
        return frame, None
    link = Ether(frame)
    link[IP].remove_payload()
    link[IP].len = link[IP].chksum = None
    return bytes(link / with_checksum(packet)), original


def cut_and_restore(capture, folder):
    """The frames of the context setups that come back, and the reason for each other."""
    (config := folder / "dry-run.toml").write_text("enrich.dry_run = true\n")
    capcache("replay", capture, "--config", config, "--write", folder / "ethernet")
    frames, originals = read_pcap(folder / "ethernet"), {}
    for (number,) in tshark(folder / "ethernet", WITH_CAPABILITY, "frame.number"):
        frames[int(number) - 1], originals[int(number)] = cut(frames[int(number) - 1])
    file = write_pcap(folder / "cut", [(at / 1000, frame) for at, frame in enumerate(frames)])
    assert len(tshark(file, WITH_CAPABILITY, "frame.number")) == [*originals.values()].count(None)

    events = replay(file, "--write", folder / "restored")
    out, restored, exceptions = read_pcap(folder / "restored"), [], {}
    assert len(out) == len(frames)
    for number, original in originals.items():
        if out[number - 1] == frames[number - 1]:
            exceptions[number] = [e.get("reason") for e in events if e["frame"] == number][-1]
        else:
            assert original in [chunk[16:] for chunk in next(datagrams([out[number - 1]])).chunks()]
            restored.append(number)
    return restored, exceptions


@pytest.mark.parametrize("name", RESTORED)
def test_cut_and_restore(captures, tmp_path, name):
    restored, exceptions = cut_and_restore(captures / name, tmp_path)
    initial = "s1ap.InitialUEMessage_element || ngap.InitialUEMessage_element"
    starts, deleting, foreign = (
        [int(number) for (number,) in tshark(tmp_path / "cut", where, "frame.number")]
        for where in (initial, DELETING, FOREIGN_GUTI)
    )
    # These captures have one phone at a time, so a setup answers the last initial message.
    for number, reason in exceptions.items():
        start = max(frame for frame in starts if frame < number)
        assert start in deleting + foreign, (number, reason)
        # Where the eNB's messages have the wrong MME UE id, the connection is not even followed.
        forbidden = "procedure_forbids", "no_identity"
        allowed = forbidden if start in deleting else ("unknown_subscriber", "link_not_shown")
        assert reason in allowed, number
    assert len(restored) == RESTORED[name]
