"""The TRex and Pktgen scripts, against the appliance's own counters.

Debian has neither tool, so this file is not part of the suite. Name it to run it, with
$CAPCACHE_TREX and $CAPCACHE_PKTGEN set.
"""

import json
import os
import sys
from pathlib import Path

import pytest
from kit import wait_for
from kit.tools import CAPCACHE, ROOT
from lab import running_lab


def tool(variable):
    if not os.environ.get(variable):
        pytest.fail(f"{variable} is not set")
    return Path(os.environ[variable])


@pytest.fixture
def lab(box):
    with running_lab(box) as lab:
        yield lab


@pytest.fixture
def trex_folder():
    return tool("CAPCACHE_TREX")


@pytest.fixture
def pktgen():
    return tool("CAPCACHE_PKTGEN")


@pytest.fixture
def search(trex_folder, lab):
    """Starts TRex, and gives a function that runs search.py and returns its report."""
    options = "-i", "--iom", 0, "--no-watchdog", "--cfg", ROOT / "bench/trex/trex_cfg.yaml"
    lab.host.start(trex_folder / "_t-rex-64", *options, log=lab.folder / "trex", cwd=trex_folder)
    wait_for(lambda: ":4501" in lab.host.run("ss", "-ltn").stdout, "TRex", pause=0.5)

    def search(*arguments):
        script = sys.executable, ROOT / "bench/trex/search.py", "--capcache", CAPCACHE
        rates = "--min-pps", 1000, "--max-pps", 2000, "--precision", 50
        return json.loads(lab.host.run(*script, *rates, *arguments, timeout=600).stdout)

    return search


def expect_counts(lab, sent, received):
    """The generator's counts, on the RAN side and then the core side, are the appliance's."""
    assert [lab.total(f"{side}_received_frames") for side in ("ran", "core")] == sent
    assert [lab.total(f"{side}_sent_frames") for side in ("ran", "core")] == received


def test_trex_gb(search, lab):
    report = search("gb", "--subscribers", 5000, "--seconds", 3)
    expect_counts(lab, report["sent"], report["received"])
    assert lab.total("hits") == report["sent"][0] > 0


@pytest.mark.parametrize("traffic", ["s1", "n2"])
def test_trex_call_flows(search, lab, traffic):
    report = search(traffic, "--subscribers", 300)
    expect_counts(lab, report["sent"], report["received"])
    assert lab.total("hits") == 300 * (1 + len(report["trials"]))


def test_trex_busy_hour(search, lab):
    report = search("busy-hour", "--subscribers", 100)
    expect_counts(lab, report["sent"], report["received"])
    assert report["received"][1] == report["sent"][0]
    assert report["received"][0] > report["sent"][1]
    assert lab.total("hits") > 100 * (1 + len(report["trials"]))


def test_pktgen_gb(pktgen, lab):
    done = lab.host.run(
        *(ROOT / "bench/pktgen/run", "--pktgen", pktgen, "--capcache", CAPCACHE),
        *("--subscribers", 10_000, "--requests", 25_000, "--rate", 0.02, "--teach-rate", 0.02),
        *("--", "-l", "0,1", "--no-huge", "-m", 4096, "--no-pci", "--no-shconf"),
        *("--vdev", "net_af_packet0,iface=gen-ran,framecnt=32768"),
        *("--vdev", "net_af_packet1,iface=gen-core"),
    )
    counts = json.loads(done.stdout)
    sent = [counts["requests"], counts["teaching"]]
    expect_counts(lab, sent, [counts["taught"] + counts["answers"], counts["forwarded"]])
    assert lab.total("hits") == counts["answers"] == 25_000
