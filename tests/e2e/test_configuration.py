"""`check`, reloading, a tap, and link-state propagation."""

import json
import os
import signal

import pytest
from kit import CORE, RAN, Gb, Phone, wait_for
from kit.gb import update
from kit.phone import new_tmsi
from kit.tools import capcache

CLEAN = f"""\
capacity = 10_000  # für 10 000

[dpdk]
cores = [{min(os.sched_getaffinity(0))}]
ran = "0000:3b:02.0"
core = "net_memif1,role=server,socket=core.sock"
"""


def check(folder, octets):
    (folder / "capcache.toml").write_bytes(octets)
    return capcache("check", "--config", "capcache.toml", cwd=folder, check=False)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    done = check(tmp_path, CLEAN.replace("\n", newline).encode(encoding))
    assert (done.returncode, done.stderr) == (0, "")
    assert "1 worker, 10000 subscribers" in done.stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity", "capacty", ":1: capacty: unknown key `capacty`; did you mean `capacity`?"),
        ("cores", "Cores", ":4: dpdk.Cores: unknown key `Cores`; did you mean `cores`?"),
        ("10_000 ", '"10000" ', ":1: capacity: invalid type: string"),
        ("10_000 ", "10,000 ", ":1: capacity: the value cannot be read; put text in double"),
        ("10_000 ", "0 ", ":1: capacity: 0 is out of range; write 1 to"),
        ("10_000 ", "900_000_000_000 ", ":1: capacity: 900000000000 subscribers need"),
        ("cores = [", "cores = [9999, ", ":4: dpdk.cores: this machine has no core 9999; choose"),
        ('"0000:3b:02.0"', "0000:3b:02.0", "the value cannot be read; put text in double quotes"),
        ('"0000:3b:02.0"', "\u201ceth0\u201d", "the line has curly quotes; use straight ones"),
        ("ran =", "# ran =", ":3: dpdk.ran: the port is missing; give a PCI address"),
        ("net_memif1,role=server,socket=core.sock", "3b:02.0", ":6: dpdk.core: it names the same"),
        ("[dpdk]", '[gb]\npeers = ["10.0.0"]\n[dpdk]', ':4: gb.peers: "10.0.0" is no IP address'),
    ],
)
def test_an_error_names_the_file_the_line_the_key_and_the_fix(tmp_path, old, new, message):
    done = check(tmp_path, CLEAN.replace(old, new, 1).encode())
    assert done.returncode == 2
    assert done.stderr.startswith("capcache: capcache.toml:")
    assert message in done.stderr


def test_an_absent_file_is_named(tmp_path):
    done = capcache("check", "--config", tmp_path / "none.toml", check=False)
    assert done.returncode == 2
    assert "none.toml: cannot read the configuration: No such file" in done.stderr


def reload(appliance, expected, **settings):
    before = appliance.log.read_text().count(expected)
    appliance.configure(**settings)
    appliance.process.send_signal(signal.SIGHUP)
    wait_for(lambda: appliance.log.read_text().count(expected) > before, expected)


def test_sighup_reloads_the_policy_and_a_bad_file_changes_nothing(appliance):
    gb, phone = Gb(appliance), Phone()
    gb.attach(phone)
    reload(appliance, "reloaded", gb={"answer": False})
    assert gb.ask(phone.tmsi).supplied() is None
    reload(appliance, "need a restart", gb={"answer": True}, capacity=20_000)
    assert gb.ask(phone.tmsi).supplied() == (phone.imsi, phone.gprs)
    reload(appliance, "the running configuration stays", gb={"answer": False, "mis": "answer"})
    assert gb.ask(phone.tmsi).supplied() == (phone.imsi, phone.gprs)


def test_a_tap_learns_and_never_transmits(new_appliance):
    tap = new_appliance(mode="tap", api={"socket": "api.sock"}).start()
    gb, phone = Gb(tap), Phone(tmsi=new_tmsi())
    wait_for(lambda: tap.http("GET", "/readyz")[0] == 200, "the tap")
    gb.downlink(phone.tmsi, b"\x08\x21", imsi=phone.imsi, capability=phone.gprs)
    path = f"/v1/subscribers/imsi-{phone.imsi}/capabilities/gprs"
    wait_for(lambda: tap.http("GET", path) == (200, phone.gprs), "the capability")
    gb.send(RAN, update(phone.tmsi, 1))
    wait_for(lambda: b'reason="disabled"} 1' in tap.http("GET", "/metrics")[1], "the request")
    assert (tap.out(), tap.stop()) == ([], 0)
    last = json.loads(tap.log.read_text().splitlines()[-1])
    assert (last["ran_sent_frames"], last["core_sent_frames"], last["mbufs_in_use"]) == (0, 0, 0)


def test_one_link_follows_the_other(new_appliance):
    appliance = new_appliance(dpdk={"propagate_link_state": True}).start()
    wait_for(lambda: appliance.log.read_text().count("link is up") == 2, "both links")

    def has_carrier():
        return "LOWER_UP" in appliance.hosts[RAN].run("ip", "link", "show", "eth0").stdout

    appliance.hosts[CORE].ip("link set eth0 down")
    wait_for(lambda: not has_carrier(), "the RAN link to follow")
    appliance.hosts[CORE].ip("link set eth0 up")
    wait_for(has_carrier, "the RAN link to return")
    appliance.flush(RAN)
