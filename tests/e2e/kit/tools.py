"""The programs that the tests run."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
CAPCACHE = Path(os.environ.get("CAPCACHE", ROOT / "target/debug/capcache")).absolute()


def missing(what):
    """Skips the test, or fails it in CI."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"needs {what}")
    pytest.skip(f"needs {what}")


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            missing(program)


def run(*command, check=True, **options):
    options = {"text": True, "timeout": 120, **options}
    done = subprocess.run([str(word) for word in command], capture_output=True, **options)
    assert not check or done.returncode == 0, f"{command}: {done.returncode}\n{done.stderr}"
    return done


def capcache(*arguments, **options):
    return run(CAPCACHE, *arguments, **options)


def tshark(capture, where, *fields, options=()):
    """The fields of each frame that matches, with checksums verified."""
    need("tshark")
    checksums = "sctp.checksum:CRC-32C", "ip.check_checksum:TRUE", "udp.check_checksum:TRUE"
    done = run(
        *("tshark", "-n", "-r", capture, "-Y", where, "-T", "fields"),
        *("-d", "udp.port==23000,gprs-ns", "-d", "udp.port==2157-2158,gprs-ns"),
        *(f"-o{option}" for option in (*checksums, *options)),
        *(f"-e{field}" for field in fields),
    )
    return [line.split("\t") for line in done.stdout.splitlines()]


def toml(settings, prefix=""):
    """Nested dictionaries as TOML. A list of dictionaries is an array of tables."""
    keys, tables = "", ""
    for key, value in settings.items():
        name = prefix + key
        if isinstance(value, dict):
            tables += f"[{name}]\n{toml(value, name + '.')}"
        elif value and isinstance(value, list) and isinstance(value[0], dict):
            tables += "".join(f"[[{name}]]\n{toml(table)}" for table in value)
        else:
            keys += f"{key} = {json.dumps(value)}\n"
    return keys + tables
