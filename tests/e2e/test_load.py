"""The load generator's own frames, read by tshark."""

import pytest
from kit.tools import capcache, tshark

ABSENT = "net_memif0,socket=absent,socket-abstract=no"
FAULTS = "_ws.malformed or _ws.expert.severity >= warning"


def written(tmp_path, *options):
    capture = tmp_path / "load.pcap"
    capcache("load", "--write", capture, *options)
    return capture


@pytest.mark.parametrize("size", [16, 128])
def test_gb_frames_teach_and_ask(tmp_path, size):
    capture = written(tmp_path, "--first=99999999", "--subscribers=2", f"--capability-size={size}")
    fields = "bssgp.pdu_type", "gsm_a.rr.tlli", "e212.imsi", "udp.checksum.status"
    frames = tshark(capture, f"not ({FAULTS})", *fields)
    assert [frame[0] for frame in frames] == ["0x00", "0x00", "0x08", "0x08"]
    assert [frame[2] for frame in frames[:2]] == ["001010099999999", "001010100000000"]
    assert {frame[1] for frame in frames[2:]} <= {frame[1] for frame in frames[:2]}
    assert {frame[3] for frame in frames} == {"1"}


def test_mixed_gb_has_many_peers_and_unitdata_among_its_requests(tmp_path):
    capture = written(tmp_path, "--traffic=gb-mixed", "--subscribers=1024", "--count=400")
    fields = "bssgp.pdu_type", "vlan.id", "ip.src", "ip.dst", "udp.checksum.status"
    frames = tshark(capture, f"not ({FAULTS})", *fields)
    assert len(frames) == 1424
    assert [len({frame[column] for frame in frames[:1024]}) for column in range(5)] == [
        1,
        8,
        4,
        1024,
        1,
    ]
    assert {frame[0] for frame in frames[1024:]} == {"0x00", "0x01", "0x08"}


@pytest.mark.parametrize("size", [16, 2048, 40_000])
def test_call_flows_decode_and_carry_distinct_capabilities(tmp_path, size):
    options = "--subscribers=6", "--associations=2", "--capabilities=3", f"--capability-size={size}"
    capture = written(tmp_path, "--traffic=calls", *options)
    fields = "s1ap.UERadioCapability", "ngap.UERadioCapability"
    frames = tshark(capture, "frame", "sctp.checksum.status", "_ws.expert.message", *fields)
    assert {(frame[0], frame[1]) for frame in frames} == {("1", "")}
    for column in 2, 3:
        capabilities = [frame[column] for frame in frames if frame[column]]
        assert [len(capability) for capability in capabilities] == [2 * size] * 3
        assert len(set(capabilities)) == 3


def test_one_side_can_be_written_alone(tmp_path):
    capture = written(tmp_path, "--traffic=other", "--frame-size=99", "--count=128", "--side=core")
    assert tshark(capture, "gtp", "frame.len", "ip.src") == [["99", "198.18.0.4"]] * 64


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--write=x --capability-size=256", "--capability-size is from 16 to 255"),
        ("--write=x --subscribers=1.5", "expected a whole number"),
        ("--write=x --subscribers=300M", "add up to 268435456 at most"),
        ("--write=x --core-keeps=0", "need --traffic busy-hour"),
        ("--write=x --traffic=busy-hour --no-teach", "phones must attach in the same run"),
        ("--write=/dev/full", "cannot write /dev/full: No space left"),
        (
            f"--ran={ABSENT} --core={ABSENT} --timeout=0.1",
            "cannot connect to absent",
        ),
    ],
)
def test_bad_options_name_their_cause(tmp_path, options, cause):
    done = capcache("load", *options.split(), check=False, cwd=tmp_path)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
