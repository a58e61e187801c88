"""Gives a capture's capabilities the RRC of a phone, in place of the generator's filler."""

import random
import struct
from typing import Any

from .lab import check

PCAP_HEADER, RECORD_HEADER = 24, 16
# The generator varies the octets at each end of a capability, and none between.
VARIED, MARK = 8, 32
# TS 36.331 6.4: maxBandComb-r10.
COMBINATIONS = 128
BANDS = (1, 2, 3, 4, 5, 7, 8, 12, 13, 17, 18, 19, 20, 25, 26, 28, 38, 39, 40, 41)


def eutra(combinations: int) -> dict[str, Any]:
    """A UE-EUTRA-Capability (TS 36.331 6.3.6). As in phones, most of it is band combinations."""
    rng = random.Random(0)

    def carrier(band: int, uplink: bool) -> dict[str, Any]:
        down = {"ca-BandwidthClassDL-r10": "a", "supportedMIMO-CapabilityDL-r10": "twoLayers"}
        up = {"bandParametersUL-r10": [{"ca-BandwidthClassUL-r10": "a"}]} if uplink else {}
        return {"bandEUTRA-r10": band, "bandParametersDL-r10": [down], **up}

    gaps = {"interFreqBandList": [{"interFreqNeedForGaps": True}] * len(BANDS)}
    listed = [
        [carrier(band, place == 0) for place, band in enumerate(rng.sample(BANDS, 4))]
        for _ in range(combinations)
    ]
    release_10 = {
        "rf-Parameters-v1020": {"supportedBandCombination-r10": listed},
        "measParameters-v1020": {"bandCombinationListEUTRA-r10": [gaps] * combinations},
    }
    empty = ("phyLayerParameters-v920", "interRAT-ParametersGERAN-v920", "son-Parameters-r9")
    empty_too = ("csg-ProximityIndicationParameters-r9", "neighCellSI-AcquisitionParameters-r9")
    profiles = (1, 2, 3, 4, 6, 0x101, 0x102, 0x103, 0x104)
    return {
        "accessStratumRelease": "rel10",
        "ue-Category": 4,
        "pdcp-Parameters": {
            "supportedROHC-Profiles": {f"profile0x{n:04x}-r15": False for n in profiles}
        },
        "phyLayerParameters": {
            "ue-TxAntennaSelectionSupported": False,
            "ue-SpecificRefSigsSupported": False,
        },
        "rf-Parameters": {
            "supportedBandListEUTRA": [{"bandEUTRA": band, "halfDuplex": False} for band in BANDS]
        },
        "measParameters": {"bandListEUTRA": [gaps] * len(BANDS)},
        "interRAT-Parameters": {},
        "nonCriticalExtension": {
            **{name: {} for name in empty + empty_too},
            "nonCriticalExtension": {"nonCriticalExtension": release_10},
        },
    }


def capability(size: int) -> bytes:
    """An S1AP UE Radio Capability, padded to `size`."""
    from pycrate_asn1dir import RRCLTE  # It takes seconds to load.

    def encode(asn1: Any, value: object) -> bytes:
        asn1.set_val(value)
        return bytes(asn1.to_uper())

    def critical(name: str, fields: object) -> dict[str, object]:
        return {"criticalExtensions": ("c1", (name, fields))}

    rrc, inter_node = RRCLTE.EUTRA_RRC_Definitions, RRCLTE.EUTRA_InterNodeDefinitions
    octets = encode(rrc.UE_EUTRA_Capability, eutra(COMBINATIONS))
    containers = [{"rat-Type": "eutra", "ueCapabilityRAT-Container": octets}]
    information = critical(
        "ueCapabilityInformation-r8", {"ue-CapabilityRAT-ContainerList": containers}
    )
    octets = encode(rrc.UECapabilityInformation, {"rrc-TransactionIdentifier": 0, **information})
    whole = critical(
        "ueRadioAccessCapabilityInformation-r8", {"ue-RadioAccessCapabilityInfo": octets}
    )
    octets = encode(inter_node.UERadioAccessCapabilityInformation, whole)
    check(size * 0.9 < len(octets) <= size - VARIED, f"the RRC has {len(octets)} octets")
    return octets.ljust(size, b"\0")


def replace_filler(capture: bytes, filler: bytes) -> bytes:
    """Each capability spans two frames, and keeps its last octets, so that they still differ."""
    out, real = bytearray(capture), capability(len(filler))[:-VARIED]
    first, last = filler[VARIED:][:MARK], filler[:-VARIED][-MARK:]
    start, split = PCAP_HEADER, 0
    while start < len(out):
        end = start + RECORD_HEADER + struct.unpack_from("<I", out, start + 8)[0]
        if (at := out.find(first, start, end) - VARIED) > 0:
            split = end - at
            out[at:end] = real[:split]
        elif (at := out.find(last, start, end)) > 0:
            out[at + MARK - (len(real) - split) : at + MARK] = real[split:]
        start = end
    return bytes(out)
