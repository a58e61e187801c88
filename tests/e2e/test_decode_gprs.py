"""Gb capabilities: `capcache decode` against pycrate, and tshark on the pcap that it writes."""

import csv
import json
import random
import re

import pytest
from kit.decoding import decode, dissect, is_malformed, shown
from kit.values import fields
from pycrate_csn1dir.ms_ra_capability_value_part import ms_ra_capability_value_part

GMM = "gsm_a.gm.gmm."
ABSENT = 255
BANDS = ["p", "e", "r", "1800", "1900", "450", "480", "850", "750", "t-380", "t-410", "t-900"]
RAT_FLAGS = {"utra": "umts_", "cdma2000": "cdma_?2000", "eutra": "e_?utra_.dd_support"}


def random_capability(rng):
    """TS 24.008 10.5.5.12a, with each structure ending after a release chosen at random."""

    def bits(count):
        return "".join(rng.choices("01", k=count))

    def optional(content):
        return rng.choice(["0", "1" + content])

    def structure(technology, content):
        return f"{technology:04b}{len(content):07b}{content}"

    def capabilities():
        multislot = "".join(optional(bits(size)) for size in (5, 6, 8, 5, 6))
        multislot = optional(multislot + optional(bits(3) + optional(bits(2))))
        releases = [
            bits(3) + optional(bits(7)) + bits(4) + multislot + optional(bits(2)) + bits(5),
            bits(2) + optional(bits(4)) + bits(1),
            optional(bits(2)) + "0" + bits(4),
            bits(5) + optional(bits(3) + optional(bits(3))) + bits(1),
            bits(1) + optional(bits(4)) + bits(8),
            bits(5),
        ]
        content = "".join(releases[: rng.choice([1, 2, 3, 4, 5, 6, 6, 6])])
        return structure(rng.randrange(len(BANDS)), content)

    parts = [capabilities() for _ in range(rng.randint(1, 3))]
    if rng.random() < 0.5:
        others = [f"1{rng.randrange(len(BANDS)):04b}{bits(5)}" for _ in range(rng.randint(1, 3))]
        parts.append(structure(15, "".join(others) + "0"))
    text = "1".join(parts) + "0"
    text += "0" * (-len(text) % 8)
    return int(text, 2).to_bytes(len(text) // 8)


def expect(named_values):
    """The summary for pairs of a field's name in TS 24.008, and its value."""
    technologies, rats = [], set()
    for name, value in named_values:
        if name == "access_technology_type" and value != 15:
            before = technologies[-1] if technologies else {}
            technologies.append(before | {"name": f"gsm-{BANDS[value]}"})
        elif name in ("rf_power_capability", "gmsk_power_class"):
            technologies[-1]["power_class"] = value
        elif name == "multislot_capability" and value:
            technologies[-1] = {key: technologies[-1][key] for key in ("name", "power_class")}
        elif name in ("gprs_multislot_class", "egprs_multislot_class") and value != ABSENT:
            technologies[-1][name] = value
        elif value:
            rats |= {rat for rat, flag in RAT_FLAGS.items() if re.match(flag, name)}
    return {
        "rats": ["geran", *(rat for rat in RAT_FLAGS if rat in rats)],
        "access_technologies": technologies,
    }


def pycrate_fields(value):
    for path, part in fields(value):
        if path[-1:] == ("ms_ra_capability_value_part_struct",) and isinstance(part, str):
            # The selectors of this structure: the technology's four bits, and whether more follow.
            yield "access_technology_type" if len(part) == 4 else "more", int(part, 2)
        elif path and isinstance(part, str | dict):
            yield path[-1], int(part or "0", 2) if isinstance(part, str) else 1


def test_random_capabilities():
    """pycrate is the judge: tshark 4.0 misreads some combinations of the DTM classes."""
    rng = random.Random(0)
    capabilities, expected = [random_capability(rng) for _ in range(300)], []
    for capability in capabilities:
        csn1 = ms_ra_capability_value_part.clone()
        csn1.from_bytes(capability)
        expected.append(expect(pycrate_fields(json.loads(csn1.to_json()))))
    assert decode("gprs", capabilities) == expected


def tshark_fields(packet):
    for field in packet.iter("field"):
        name = field.get("name").rpartition(".")[2].replace("multi_slot", "multislot")
        if re.fullmatch(r"0x[0-9a-f]+|[1-9]\d*|0", field.get("show", "")):
            yield name.replace("acc_tech", "access_technology"), int(field.get("show"), 0)


def test_public_capabilities(captures, tmp_path):
    csv.field_size_limit(1 << 20)
    with (captures / "capabilities.tsv").open() as table:
        rows = [
            row for row in csv.DictReader(table, delimiter="\t") if row["kind"] == "gb-ms-ra-cap"
        ]
    assert rows
    pcap = tmp_path / "gprs.pcap"
    summaries = decode("gprs", [bytes.fromhex(row["hex"]) for row in rows], "--pcap", pcap)
    assert summaries == [expect(tshark_fields(packet)) for packet in dissect(pcap)]


@pytest.mark.parametrize(
    ("kind", "octets", "summary", "flags"),
    [
        (
            "gprs-ms-network",
            "80600c",
            {"algorithms": ["GEA1", "GEA2", "GEA3"], "features": ["srvcc", "epc"]},
            [GMM + f"net_cap.{flag}" for flag in ("gea1", "gea2", "gea3", "srvcc_to_geran", "epc")],
        ),
        (
            "gprs-ue-network",
            "402000000000" + "30",
            {"algorithms": ["EEA1", "EIA2"], "features": ["n1-mode", "dcnr"]},
            [f"nas_eps.emm.{flag}" for flag in ("128eea1", "128eia2", "n1mode_cap", "dcnr_cap")],
        ),
        (
            "gprs-codecs",
            "04024004" + "000104",
            {"codecs": ["gsm-efr", "umts-amr-2", "umts-amr-wb"]},
            [f"gsm_a.dtap.codec.{flag}" for flag in ("gsm_efr", "umts_amr_2", "umts_amr_wb")],
        ),
        (
            "gprs-drx",
            "0a79",
            {
                "drx": {
                    "split_pg_cycle_code": 10,
                    "cycle_length_coefficient": 7,
                    "split_on_ccch": True,
                    "non_drx_timer": 1,
                }
            },
            [GMM + "split_on_ccch", GMM + "non_drx_timer"],
        ),
    ],
)
def test_network_capabilities(kind, octets, summary, flags, tmp_path):
    assert decode(kind, [bytes.fromhex(octets)], "--pcap", tmp_path / "one.pcap") == [summary]
    [packet] = dissect(tmp_path / "one.pcap")
    assert not is_malformed(packet)
    assert [flag for flag in flags if "1" not in shown(packet, flag)] == []
