"""`capcache decode`, and what tshark makes of the same octets."""

import json
from xml.etree import ElementTree

from .tools import capcache, need, run


def decode(kind, capabilities, *options):
    """The summary of each capability."""
    lines = "".join(f"{capability.hex()}\n" for capability in capabilities)
    done = capcache("decode", kind, "--json", *options, input=lines, check=False)
    summaries = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(summaries) == len(capabilities), done.stderr
    assert done.returncode == any("error" in summary for summary in summaries)
    return summaries


def dissect(capture, where="frame"):
    """The tree of each packet that matches, also of a damaged file."""
    need("tshark")
    pdml = run("tshark", "-nr", capture, "-Y", where, "-Tpdml", check=False).stdout
    return list(ElementTree.fromstring(pdml))


def shown(packet, name):
    """The values of a field."""
    return [field.get("show") for field in packet.iter("field") if field.get("name") == name]


def is_malformed(packet):
    return any(part.get("name", "").startswith("_ws.malformed") for part in packet.iter())
