"""QMC configurations and capabilities, against pycrate."""

import ipaddress
import random
from itertools import chain

import pytest
from kit.codec import codec
from kit.decoding import decode, dissect, is_malformed, shown
from kit.recording import read_pcap
from kit.values import Values, fields
from pycrate_asn1dir.NGAP import NGAP_IEs
from pycrate_asn1dir.S1AP import S1AP_IEs
from pycrate_asn1rt.setobj import ASN1RangeInt, ASN1Set

ENCODINGS = {"17.0": 1, "17.1": 2, "17.5": 3}
PLMNS = {bytes.fromhex("00f110"): "001-01", bytes.fromhex("132143"): "311-234"}
ITEM = NGAP_IEs.QMCConfigInfo._cont["uEAppLayerMeasInfoList"]._cont
SERVICES = {"streaming": "streaming", "mTSI": "mtsi", "vR": "vr"}
SERVICES |= {"qMC-for-streaming-service": "streaming", "qMC-for-MTSI-service": "mtsi"}
HEX = {
    "qoEReference": "qoe_reference",
    "containerForAppLayerMeasConfig": "container",
    "s-basedMDT": "mdt_trace_id",
    "e-UTRAN-Trace-ID": "trace_id",
}
PLAIN = {
    "qoEMeasurementStatus": "status",
    "measConfigAppLayerID": "app_layer_id",
    "traceDepth": "trace_depth",
    "AssistanceInformationQoE-Meas": "assistance_information",
    "MBSCommServiceType": "communication_service_type",
    "qoEReportingPath": "reporting_path",
    "rVQoEReportingPath": "ran_visible_reporting_path",
}
METRICS = {
    "applicationLayerBufferLevelList": "buffer-level",
    "playoutDelayForMediaStartup": "playout-delay",
}
AREA_LISTS = ("cellIdListforQMC", "tAListforQMC", "tAIListforQMC", "plmnListforQMC")


@pytest.fixture(params=ENCODINGS)
def version(request, monkeypatch):
    """Takes pycrate's NGAP back to the types of a version."""
    config = ITEM._cont["uEAppLayerMeasConfigInfo"]
    if request.param != "17.5":
        monkeypatch.setattr(config._cont["areaScopeOfQMC"], "_opt", False)
        monkeypatch.setattr(config, "_root_opt", config._root_opt[1:])
        monkeypatch.setattr(config, "_root_mand", [*config._root_mand, "areaScopeOfQMC"])
    if request.param == "17.0":
        limits = ASN1Set(rr=[ASN1RangeInt(lb=0, ub=61)], ev=[])
        limits._set_root_bnd()
        monkeypatch.setattr(config._cont["measConfigAppLayerID"], "_const_val", limits)
    return request.param


def values(rng):
    def address():
        size = rng.choice([32, 128, 160])
        return rng.getrandbits(size), size

    def plmn():
        return rng.choice(list(PLMNS))

    return Values(
        rng,
        {
            "measCollEntityIPAddress": address,
            "traceCollectionEntityIPAddress": address,
            "pLMNIdentity": plmn,
            "pLMNidentity": plmn,
            "plmnListforQMC": lambda: [plmn() for _ in range(rng.randint(1, 16))],
            "interfacesToTrace": lambda: (0b1010_0000, 8),
            "traceDepth": lambda: rng.choice(["minimum", "maximum"]),
        },
    )


def extension(id_, asn1, value):
    return {"id": id_, "criticality": "ignore", "extensionValue": (asn1._name, value)}


def ngap_item(rng):
    item = values(rng).of(ITEM)
    known = {
        398: NGAP_IEs.AssistanceInformationQoE_Meas,
        399: NGAP_IEs.MBSCommServiceType,
        438: NGAP_IEs.QoERVQoEReportingPaths,
    }
    chosen = [pair for pair in known.items() if rng.random() < 0.3]
    if chosen:
        extensions = [extension(id_, asn1, values(rng).of(asn1)) for id_, asn1 in chosen]
        item["uEAppLayerMeasConfigInfo"]["iE-Extensions"] = extensions
    return item


def trace_activation(rng):
    config = values(rng).of(S1AP_IEs.UEAppLayerMeasConfig)
    service = values(rng).of(S1AP_IEs.ServiceType)
    config["iE-Extensions"] = [extension(276, S1AP_IEs.ServiceType, service)]
    trace = values(rng).of(S1AP_IEs.TraceActivation)
    return trace | {"iE-Extensions": [extension(262, S1AP_IEs.UEAppLayerMeasConfig, config)]}


def area(name, value):
    if isinstance(value, bytes):
        return (
            {"plmn": PLMNS[value]} if name == "plmnListforQMC" else {"tac": int.from_bytes(value)}
        )
    plmn, place = (value[1] if isinstance(value, tuple) else value).items()
    key = {"tAC": "tac", "nRCellIdentity": "nr_cell"}.get(place[0], "eutra_cell")
    return {"plmn": PLMNS[plmn[1]], key: int.from_bytes(place[1]) if key == "tac" else place[1][0]}


def expect(configuration):
    expected = {}
    for path, value in fields(configuration):
        name = path[-1] if path else ""
        if name in HEX:
            expected[HEX[name]] = value.hex()
        elif name in PLAIN:
            expected[PLAIN[name]] = value
        elif name in METRICS:
            expected.setdefault("ran_visible_metrics", []).append(METRICS[name])
        elif name.lower() == "servicetype":
            expected["service_type"] = SERVICES[value]
        elif name == "interfacesToTrace":
            expected["interfaces_to_trace"] = ["s1-mme", "uu"]
        elif name.endswith("IPAddress"):
            octets = value[0].to_bytes(value[1] // 8)
            parts = [octets[:4], octets[4:]] if len(octets) == 20 else [octets]
            expected["collector_addresses"] = [str(ipaddress.ip_address(part)) for part in parts]
        elif name == "s-NSSAI":
            sd = {"sd": value["sD"].hex()} if "sD" in value else {}
            expected.setdefault("slices", []).append({"sst": value["sST"][0], **sd})
        elif name in AREA_LISTS and isinstance(value, list):
            expected["area_scope"] = [area(name, item) for item in value]
    return expected


def stored(encoding, items):
    return b"\x01" + b"".join(bytes([encoding]) + len(item).to_bytes(4) + item for item in items)


def test_every_field_of_ngap_configurations(version, tmp_path):
    rng = random.Random(version)
    sets = [[ngap_item(rng) for _ in range(rng.randint(1, 16))] for _ in range(20)]
    octets = [stored(ENCODINGS[version], map(ITEM.to_aper, items)) for items in sets]
    assert decode("qmc-config", octets, "--pcap", tmp_path / "qmc.pcap") == [
        {"qmc_configurations": [expect(item) | {"ngap_version": version} for item in items]}
        for items in sets
    ]
    # Each goes into the pcap as the IE that pycrate makes of it, after 12 octets of tags.
    for item, packet in zip(chain(*sets), read_pcap(tmp_path / "qmc.pcap"), strict=True):
        assert packet[12:].endswith(
            NGAP_IEs.QMCConfigInfo.to_aper({"uEAppLayerMeasInfoList": [item]})
        )


def test_every_field_of_s1ap_configurations(tmp_path):
    rng = random.Random(0)
    traces = [trace_activation(rng) for _ in range(60)]
    octets = [stored(4, [S1AP_IEs.TraceActivation.to_aper(trace)]) for trace in traces]
    summaries = decode("eps-qmc-config", octets, "--pcap", tmp_path / "qmc.pcap")
    assert summaries == [{"qmc_configurations": [expect(trace)]} for trace in traces]
    assert [codec("S1AP").decode(packet[12:]) for packet in read_pcap(tmp_path / "qmc.pcap")] == [
        ("TraceStart", {25: trace}) for trace in traces
    ]


def test_service_types(tmp_path):
    both = {"qmc_service_types": ["streaming", "mtsi"]}
    assert decode("eps-qmc", [b"\xc0"], "--pcap", tmp_path / "qmc.pcap") == [both]
    [packet] = dissect(tmp_path / "qmc.pcap")
    assert not is_malformed(packet)
    assert shown(packet, "s1ap.UE_Application_Layer_Measurement_Capability") == ["c0"]
    # No codec has NGAP 17.0.0: the extension bit, two presence bits, and 16 bits for each list.
    bits = "0" + "10" + "101".ljust(16, "0") + "01".ljust(16, "0") + "00000"
    assert decode("5gs-qmc", [int(bits, 2).to_bytes(5)]) == [
        {"qmc_service_types": ["streaming", "vr"], "qmc_ran_visible_service_types": ["vr"]}
    ]
