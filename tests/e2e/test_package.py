"""The example configurations, and the Debian package, unpacked into a folder."""

import json
import os
import re
import socket
from pathlib import Path

import pytest
from kit.appliance import PATIENCE
from kit.tools import CAPCACHE, ROOT, capcache, need, run
from lab import running_lab


@pytest.mark.parametrize("name", ["inline-sriov", "routed", "tap", "lab"])
def test_each_example_passes_check(name):
    capcache("check", "--config", ROOT / f"configs/{name}.toml")


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    need("dh")
    out = tmp_path_factory.mktemp("package")
    # Compressing a debug binary would take most of the time.
    environment = os.environ | {"DPKG_DEB_COMPRESSOR_LEVEL": "0"}
    command = ROOT / "scripts/package", "--binary", CAPCACHE, "--out", out
    return Path(run(*command, env=environment, timeout=600).stdout.strip())


@pytest.fixture(scope="module")
def root(package):
    root = package.parent / "root"
    run("dpkg-deb", "--extract", package, root)
    return root


def test_lintian_finds_nothing(package):
    need("lintian")
    done = run("lintian", "--fail-on", "error,warning", package, check=False, timeout=600)
    assert done.returncode == 0, done.stdout


def test_systemd_accepts_the_units_and_rates_them_hardened(root, tmp_path):
    need("systemd-analyze")
    for unit in root.glob("**/systemd/system/*.service"):
        text = re.sub(r"=(/usr/s?bin/capcache)", rf"={root}\1", unit.read_text())
        (tmp_path / unit.name).write_text(text)
    service = tmp_path / "capcache.service"
    done = run("systemd-analyze", "verify", "--man=no", service, tmp_path / "capcache-nic.service")
    assert "capcache" not in done.stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=25", service)


def test_every_command_has_a_man_page_and_completes(root):
    commands = set(re.findall(r"^  ([a-z]+)  ", capcache("--help").stdout, re.M)) - {"help"}
    pages = {page.name for page in root.glob("usr/share/man/man1/*")}
    assert pages == {"capcache.1.gz"} | {f"capcache-{command}.1.gz" for command in commands}
    script = root / "usr/share/bash-completion/completions/capcache"
    words = "COMP_WORDS=(capcache doc) COMP_CWORD=1; _capcache capcache doc capcache"
    assert run("bash", "-c", f". {script}; {words}; echo $COMPREPLY").stdout == "doctor\n"


def test_the_packaged_binary_answers_in_the_lab(root, box):
    binary = root / "usr/bin/capcache"
    with running_lab(box, binary) as lab:
        ports = "--ran", "gen-ran", "--core", "gen-core", "--idle-sleep-us", 200
        done = box.run(binary, "load", *ports, "--count", 1000, "--json", cwd=lab.folder)
    assert json.loads(done.stdout.splitlines()[-1])["answered"] == 1000


def test_run_tells_systemd_that_it_is_ready_and_alive(new_appliance):
    appliance = new_appliance()
    address = appliance.folder / "notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(address))
        systemd.settimeout(PATIENCE)
        appliance.start("env", f"NOTIFY_SOCKET={address}", "WATCHDOG_USEC=1000000")
        said = []
        while "READY=1" not in said or said.count("WATCHDOG=1") < 2:
            said += systemd.recv(4096).decode().splitlines()
    assert appliance.stop() == 0
