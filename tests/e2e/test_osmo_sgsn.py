"""A real SGSN that lacks RA-CAPABILITY-UPDATE, behind the running appliance."""

import json
import socket

from kit import CORE, RAN, Gb, Phone, wait_for
from kit import gb as pdu
from kit.appliance import PATIENCE
from kit.gb import gmm
from kit.nas import encode
from kit.phone import mobile_identity
from kit.recording import write_pcap
from kit.tools import CAPCACHE, need, tshark

BSS, SGSN = ("10.0.0.1", 23001), ("10.0.0.100", 23000)
CONFIG = f"""\
line vty
 bind 127.0.0.1
sgsn
 gtp local-ip 127.0.0.1
 ggsn 0 remote-ip 127.0.0.2
 ggsn 0 gtp-version 1
 auth-policy accept-all
 authentication optional
ns
 bind udp gb
  listen {SGSN[0]} {SGSN[1]}
  accept-ipaccess
"""
NS_ALIVE, NS_ALIVE_ACK = b"\x0a", b"\x0b"
ATTACH_ACCEPT, IDENTITY_REQUEST = 0x02, 0x15


def ask(appliance, tlli, *options):
    ends = "--from", "{}:{}".format(*BSS), "{}:{}".format(*SGSN)
    command = CAPCACHE, "ask", "--json", *options, *ends, f"{tlli:08x}"
    done = appliance.hosts[RAN].run(*command, check=False)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


def attach(bss, phone):
    """Plays the phone until the SGSN has accepted it."""
    cell, tlli, sent = Gb(None), pdu.random_tlli(), 0

    def uplink(tlli, message):
        nonlocal sent
        bss.send(pdu.unitdata(cell.bvci, cell.uplink_pdu(tlli, message, sequence=sent)))
        sent += 1

    uplink(tlli, pdu.attach_request(phone))
    while not phone.tmsi:
        if (ns := bss.recv(2000)) == NS_ALIVE:
            bss.send(NS_ALIVE_ACK)
        elif ns[0] == 0 and ns[4] == pdu.DL_UNITDATA:
            message = pdu.parse_tlvs(ns[12:])[pdu.LLC][3:-3]
            if message[1] == IDENTITY_REQUEST:
                kind = message[2] & 7
                digits = {1: phone.imsi, 2: phone.imeisv[:14] + "0", 3: phone.imeisv}[kind]
                uplink(tlli, encode(gmm.GMMIdentityResponse, ID=mobile_identity(digits, kind)))
            elif message[1] == ATTACH_ACCEPT:
                accept = gmm.GMMAttachAccept()
                accept.from_bytes(message)
                phone.tmsi = int.from_bytes(accept["AllocPTMSI"].to_bytes()[-4:])
    uplink(phone.tmsi, encode(gmm.GMMAttachComplete))


def test_a_request_that_osmo_sgsn_refuses_is_answered(appliance):
    need("osmo-sgsn")
    for side, (address, _) in (RAN, BSS), (CORE, SGSN):
        appliance.hosts[side].ip(f"address add {address}/24 dev eth0")
    folder, core = appliance.folder, appliance.hosts[CORE]
    (folder / "sgsn.cfg").write_text(CONFIG)
    sgsn = core.start("osmo-sgsn", "-c", "sgsn.cfg", cwd=folder, log=folder / "sgsn.log")

    def listening():
        assert sgsn.poll() is None, (folder / "sgsn.log").read_text()
        return f":{SGSN[1]}" in core.run("ss", "-uln").stdout

    wait_for(listening, "osmo-sgsn")

    # NS and the BVC come up through the appliance, and a miss reaches the SGSN.
    assert ask(appliance, 0xC000_0001, "--bring-up")["result"] == "refused"

    with appliance.hosts[RAN].entered(), socket.socket(type=socket.SOCK_DGRAM) as bss:
        bss.settimeout(PATIENCE)
        bss.bind(BSS)
        bss.connect(SGSN)
        attach(bss, phone := Phone())

    answer = ask(appliance, phone.tmsi)
    assert (
        answer.items()
        >= {"result": "ok", "imsi": phone.imsi, "capability": phone.gprs.hex()}.items()
    )
    capture = write_pcap(folder / "ran.pcap", [(0, frame) for frame in appliance.out()])
    fields = "e212.imsi", "bssgp.ra_cap_upd_cause", "udp.checksum.status", "udp.payload"
    ((*ack, payload),) = tshark(capture, "bssgp.pdu_type == 9 && !_ws.malformed", *fields)
    assert ack == [phone.imsi, "0", "1"]
    assert payload.endswith(pdu.tlv(pdu.RA_CAP, phone.gprs).hex())

    # With the cache empty again, the same request shows what the SGSN does alone.
    assert appliance.stop() == 0
    appliance.start()
    assert ask(appliance, phone.tmsi).items() >= {"result": "refused", "cause": 0x27}.items()
