"""RRC capabilities: `capcache decode` against pycrate's encoders and tshark's dissectors."""

import csv
import random
import re
from hashlib import sha256

import pytest
from kit.decoding import decode, dissect
from kit.values import Values, fields
from pycrate_asn1dir import RRCLTE, RRCNR

LTE, NB, NR = RRCLTE.EUTRA_RRC_Definitions, RRCLTE.NBIOT_RRC_Definitions, RRCNR.NR_RRC_Definitions
CONTAINERS = {
    "eutra": LTE.UE_EUTRA_Capability,
    "nr": NR.UE_NR_Capability,
    "eutra-nr": NR.UE_MRDC_Capability,
}
KINDS = {"s1ap.UERadioCapability": "eps", "ngap.UERadioCapability": "5gs"}
LTE_BAND = re.compile(r"supportedBandList(EUTRA|-r13)[^/]*(/band[^/]*)?$")
NR_BAND = re.compile(r"supportedBandList(NR|EN-DC)[^/]*(/bandNR[^/]*)?$")
MRDC_COMBINATIONS = ("rf-ParametersMRDC", "supportedBandCombinationList")
CATEGORY_NAMES = {"oneBis": "1bis", "m1": "M1", "m2": "M2", "nb1": "NB1", "nb2": "NB2"}


def expect(named_values):
    """The summary that a capability's fields should give. Each comes with the path to it."""
    summary, rats, lte_bands, nr_bands = {}, set(), set(), set()
    for path, value in named_values:
        name = path[-1] if path else ""
        if isinstance(value, list | tuple):
            continue
        if name == "rat-Type":
            summary.setdefault("containers", []).append(value.removesuffix("-v1610"))
            rats |= {re.sub("-.*", "", value)} if value != "eutra-nr" else set()
        elif name.startswith("accessStratumRelease") and value != "true":
            key = "nr_release" if "UE-NR-Capability" in path else "lte_release"
            summary[key] = int(value.removeprefix("rel"))
        elif match := re.fullmatch(r"ue-Category(DL|UL|)(-NB)?(-[rv]\w+)?", name):
            key = "_".join(filter(None, ["lte_category", match[1].lower()]))
            summary[key] = CATEGORY_NAMES.get(value, str(value).removeprefix("n"))
        elif isinstance(value, int) and LTE_BAND.search("/".join(path)):
            lte_bands.add(value)
        elif isinstance(value, int) and NR_BAND.search("/".join(path)):
            nr_bands.add(value)
        elif path[-2:-1] == ("interRAT-Parameters",) and "UE-EUTRA-Capability" in path:
            rats.add(re.match("utra|geran|cdma2000", name)[0])
        elif name == "en-DC-r15" or path[-2:] == MRDC_COMBINATIONS:
            summary["en_dc"] = True
    if max(lte_bands, default=0) > 64:
        lte_bands.discard(64)
    if "eutra" in summary.get("containers", []):
        summary.setdefault("en_dc", False)
    rats |= {"eutra"} if lte_bands or summary.get("en_dc") else set()
    rats |= {"nr"} if nr_bands or summary.get("en_dc") else set()
    order = ["geran", "utra", "cdma2000", "eutra", "nr"]
    lists = {
        "rats": sorted(rats, key=order.index),
        "lte_bands": sorted(lte_bands),
        "nr_bands": sorted(nr_bands),
    }
    return summary | {key: values for key, values in lists.items() if values}


def containers(rng, rats, field):
    """RAT containers with random contents, and all their fields."""
    encoded, named = [], []
    for rat in rng.sample(rats, rng.randint(1, 3)):
        named.append((("rat-Type",), rat))
        octets = rng.randbytes(9)
        if asn1 := CONTAINERS.get(rat):
            value = Values(rng).of(asn1)
            octets = asn1.to_uper(value)
            named += fields(value, (asn1._name,))
        encoded.append({"rat-Type": rat, field: octets})
    return encoded, named


def lte_message(items, transaction=0):
    r8 = ("ueCapabilityInformation-r8", {"ue-CapabilityRAT-ContainerList": items})
    information = {"rrc-TransactionIdentifier": transaction, "criticalExtensions": ("c1", r8)}
    inner = {"ue-RadioAccessCapabilityInfo": LTE.UECapabilityInformation.to_uper(information)}
    return RRCLTE.EUTRA_InterNodeDefinitions.UERadioAccessCapabilityInformation.to_uper(
        {"criticalExtensions": ("c1", ("ueRadioAccessCapabilityInformation-r8", inner))}
    )


def nr_message(items):
    inner = {"ue-RadioAccessCapabilityInfo": NR.UE_CapabilityRAT_ContainerList.to_uper(items)}
    return RRCNR.NR_InterNodeDefinitions.UERadioAccessCapabilityInformation.to_uper(
        {"criticalExtensions": ("c1", ("ueRadioAccessCapabilityInformation", inner))}
    )


LTE_FORMAT = (
    lte_message,
    "ueCapabilityRAT-Container",
    ["eutra", "utra", "geran-cs", "geran-ps", "cdma2000-1XRTT", "nr", "eutra-nr"],
)
NR_FORMAT = (
    nr_message,
    "ue-CapabilityRAT-Container",
    ["nr", "eutra-nr", "eutra", "utra-fdd-v1610"],
)


@pytest.mark.parametrize(
    ("kind", "form", "count"),
    [
        ("eps", LTE_FORMAT, 200),
        ("5gs", NR_FORMAT, 100),
        ("5gs-eutra-format", LTE_FORMAT, 5),
        ("eps-nr-format", NR_FORMAT, 5),
    ],
)
def test_random_capabilities_from_pycrate(kind, form, count):
    message, field, rats = form
    rng = random.Random(kind)
    made = [containers(rng, rats, field) for _ in range(count)]
    summaries = decode(kind, [message(items) for items, _ in made])
    assert summaries == [expect(named) for _, named in made]


def test_a_capability_in_fragments():
    items, named = containers(random.Random(1), ["eutra", "nr", "eutra-nr"], LTE_FORMAT[1])
    items.insert(0, {"rat-Type": "utra", LTE_FORMAT[1]: bytes(50_000)})
    assert decode("eps", [lte_message(items)]) == [expect([(("rat-Type",), "utra"), *named])]


@pytest.mark.parametrize(
    ("kinds", "asn1", "rat"),
    [
        (
            "eps-paging 5gs-paging-eutra",
            RRCLTE.EUTRA_InterNodeDefinitions.UERadioPagingInformation,
            "eutra",
        ),
        (
            "eps-paging-nr 5gs-paging-nr",
            RRCNR.NR_InterNodeDefinitions.UERadioPagingInformation,
            "nr",
        ),
        (
            "eps-nb-iot 5gs-nb-iot",
            RRCLTE.NBIOT_InterNodeDefinitions.UERadioAccessCapabilityInformation_NB,
            "nb-iot",
        ),
        (
            "eps-nb-iot-paging 5gs-nb-iot-paging",
            RRCLTE.NBIOT_InterNodeDefinitions.UERadioPagingInformation_NB,
            "nb-iot",
        ),
    ],
)
def test_paging_and_nb_iot_from_pycrate(kinds, asn1, rat):
    rng = random.Random(rat)
    made = [Values(rng, additions=0.5).of(asn1) for _ in range(100)]
    # An NB-IoT capability repeats its category for paging and for TDD, which are not read.
    repeats = {("ueCapabilityInformation-r13", "ue-RadioPagingInfo-r13")}
    repeats.add(("nonCriticalExtension", "tdd-UE-Capability-r15"))
    wanted = [[pair for pair in fields(value) if pair[0][-3:-1] not in repeats] for value in made]
    expected = [expect(named) | {"rats": [rat]} for named in wanted]
    for kind in kinds.split():
        assert decode(kind, [asn1.to_uper(value) for value in made]) == expected


def test_every_truncation_is_shown_as_undecodable():
    items, _ = containers(random.Random(2), ["eutra", "nr", "eutra-nr"], LTE_FORMAT[1])
    whole = lte_message(items)
    errors = decode("eps", [whole[:size] for size in range(1, len(whole))])
    cause = "UERadioAccessCapabilityInformation: it ends in the middle of a field"
    assert errors == [{"error": f"cannot be decoded: {cause}"}] * (len(whole) - 1)


def dissected_fields(element, path=()):
    """What `fields` gives, from tshark's tree. A list's items have the list's path."""
    for child in element:
        name, _, text = child.get("showname", "").partition(": ")
        if not name:
            yield from dissected_fields(child, path)
        elif child.get("name").startswith(("lte-rrc.", "nr-rrc.")):
            is_item = name[0].isupper() and not name.startswith("UE-")
            here = path if is_item else (*path, name)
            value = text.partition(" ")[0]
            yield (
                here,
                {} if len(child) and "item" in text else int(value) if value.isdigit() else value,
            )
            yield from dissected_fields(child, here)


def test_public_captures_agree_with_tshark(captures, tmp_path):
    with (captures / "expected.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    found = {}
    for name in sorted({row["file"] for row in rows}):
        for packet in dissect(captures / name, "s1ap.UERadioCapability || ngap.UERadioCapability"):
            for field in packet.iter("field"):
                if kind := KINDS.get(field.get("name")):
                    found[kind, bytes.fromhex(field.get("value"))] = field
    assert {row["sha256"] for row in rows} == {sha256(octets).hexdigest() for _, octets in found}
    for (kind, octets), field in found.items():
        [summary] = decode(kind, [octets], "--pcap", tmp_path / "one.pcap")
        if summary.pop("warning", None):
            # tshark reads a capability that is not in its messages only when told what it is.
            assert not expect(dissected_fields(field))
            [field] = dissect(tmp_path / "one.pcap")[0].iterfind(
                "proto[@name='fake-field-wrapper']"
            )
        assert summary == expect(dissected_fields(field))
