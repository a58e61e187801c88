"""`capcache ask`, against a scripted SGSN on loopback."""

import json
import socket
import subprocess

import pytest
from kit import Phone
from kit import gb as pdu
from kit.appliance import PATIENCE
from kit.recording import write_pcap
from kit.tools import CAPCACHE, capcache, tshark

TLLI, PHONE = 0xC000_1234, Phone()


class Sgsn:
    def __init__(self, port):
        self.port, self.received = port, []
        self.address = "{}:{}".format(*port.getsockname())

    def ask(self, *options):
        command = [CAPCACHE, "ask", self.address, f"{TLLI:x}", *options]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    def receive(self):
        ns, self.bss = self.port.recvfrom(2000)
        self.received.append(ns)
        return ns

    def send(self, ns):
        self.port.sendto(ns, self.bss)

    def tag(self):
        """Receives a request."""
        request = self.receive()
        assert request == pdu.unitdata(2, pdu.update(TLLI, request[-1]))
        return request[-1]

    def acknowledge(self, tag, *rest, tlli=TLLI):
        self.send(pdu.unitdata(2, pdu.update_ack(tlli, tag, *rest)))

    def output(self):
        return self.process.communicate(timeout=PATIENCE)[0]

    def result(self):
        answer = json.loads(self.output())
        assert self.process.returncode == (answer["result"] != "ok")
        return answer


@pytest.fixture
def sgsn():
    with socket.socket(type=socket.SOCK_DGRAM) as port:
        port.bind(("127.0.0.1", 0))
        port.settimeout(PATIENCE)
        yield Sgsn(port)


def test_an_answer_is_printed(sgsn):
    sgsn.ask("--t5", "30")
    sgsn.acknowledge(sgsn.tag(), pdu.OK, PHONE.imsi, PHONE.gprs)
    words = sgsn.output().split()
    assert PHONE.imsi in words
    assert PHONE.gprs.hex() in words


def test_each_retry_has_a_new_tag_until_the_retries_run_out(sgsn):
    sgsn.ask("--json", "--t5", "0.05")
    assert len({sgsn.tag() for _ in range(4)}) == 4
    assert sgsn.result() == {"tlli": "c0001234", "result": "no_answer", "attempts": 4}
    sgsn.port.setblocking(False)
    with pytest.raises(BlockingIOError):
        sgsn.receive()


def test_only_the_last_tag_and_the_right_tlli_count(sgsn):
    sgsn.ask("--json", "--t5", "0.5", "--retries", "100")
    wrong, earlier = Phone(), sgsn.tag()
    sgsn.port.settimeout(0.1)
    while sgsn.process.poll() is None:
        try:
            tag = sgsn.tag()
        except TimeoutError:
            continue
        sgsn.acknowledge(earlier, pdu.OK, wrong.imsi, wrong.gprs)
        sgsn.acknowledge(tag, pdu.OK, wrong.imsi, wrong.gprs, tlli=TLLI + 1)
        sgsn.send(b"\0\0\0\x02\x09\x1f")
        sgsn.acknowledge(tag, pdu.OK, PHONE.imsi, PHONE.gprs)
    answer = sgsn.result()
    assert (answer["imsi"], answer["capability"]) == (PHONE.imsi, PHONE.gprs.hex())
    assert answer["attempts"] > 1


@pytest.mark.parametrize(
    ("ack", "result"),
    [
        ((1,), "tlli_unknown"),
        ((2,), "no_capability"),
        ((2, PHONE.imsi), "no_capability"),
        ((3, PHONE.imsi, PHONE.gprs), "tlli_unknown"),
        ((255,), "tlli_unknown"),
        ((0, PHONE.imsi), "invalid"),
    ],
)
def test_causes(sgsn, ack, result):
    sgsn.ask("--json", "--t5", "30")
    sgsn.acknowledge(sgsn.tag(), *ack)
    answer = sgsn.result()
    assert (answer["result"], answer["cause"]) == (result, ack[0])
    assert "capability" not in answer


def test_bringing_ns_and_the_bvc_up(sgsn, tmp_path):
    options = "--nsei 7 --nsvci 8 --cell 262-042-300-4-5"
    sgsn.ask("--json", "--t5", "30", "--bring-up", *options.split())
    sgsn.send(b"\x03" + sgsn.receive()[4:])
    assert sgsn.receive() == b"\x06"
    sgsn.send(b"\x0a")
    assert sgsn.receive() == b"\x0b"
    sgsn.send(b"\x07")
    for _ in range(2):
        sgsn.send(pdu.unitdata(0, b"\x23" + sgsn.receive()[5:9]))
    sgsn.acknowledge(sgsn.tag(), pdu.TLLI_UNKNOWN)
    assert sgsn.result()["result"] == "tlli_unknown"

    udp = pdu.UDP(sport=23001, dport=23000)
    frames = [(0, pdu.Path().frames(pdu.RAN, udp / ns)[0]) for ns in sgsn.received]
    fields = "nsip.nsei nsip.ns_vci bssgp.bvci e212.rai.mcc e212.rai.mnc gsm_a.lac bssgp.ci"
    rows = tshark(write_pcap(tmp_path / "up.pcap", frames), "!_ws.malformed", *fields.split())
    numbers = [[int(field, 0) for field in row if field] for row in rows]
    assert numbers == [[7, 8], [], [], [0], [2, 262, 42, 300, 5], []]


def test_a_bring_up_that_is_not_acknowledged_names_its_step(sgsn):
    done = capcache("ask", sgsn.address, "c0000001", "--bring-up", "--t5", "0.02", check=False)
    assert done.returncode == 2
    assert "NS-RESET" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["xyz"], "hexadecimal"), (["1", "--t5", "0"], "seconds"), (["1", "--bvci", "0"], "2..")],
)
def test_bad_arguments(sgsn, arguments, cause):
    done = capcache("ask", sgsn.address, *arguments, check=False)
    assert done.returncode == 2
    assert cause in done.stderr
