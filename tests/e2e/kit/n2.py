"""N2: a gNB and an AMF (TS 38.413)."""

from .frames import CORE, RAN
from .link import Link
from .nas import FiveGs
from .phone import PLMN
from .s1 import KEY, NB_IOT_TAC, TAC, node_number, single

SLICES = [{"s-NSSAI": {"sST": b"\x01"}}]
BIT_RATES = {"uEAggregateMaximumBitRateDL": 10**8, "uEAggregateMaximumBitRateUL": 10**8}
CAUSE = ("radioNetwork", "user-inactivity")
NEXT_HOP = {"nextHopChainingCount": 1, "nextHopNH": KEY}
TUNNEL = ("gTPTunnel", {"transportLayerAddress": (0x0A00_0064, 32), "gTP-TEID": bytes(4)})
FLOWS = [{"qosFlowIdentifier": 1}]
PRIORITY = {
    "priorityLevelARP": 8,
    "pre-emptionCapability": "shall-not-trigger-pre-emption",
    "pre-emptionVulnerability": "not-pre-emptable",
}
QOS = {
    "qosCharacteristics": ("nonDynamic5QI", {"fiveQI": 9}),
    "allocationAndRetentionPriority": PRIORITY,
}
SESSION_RATES = {f"pDUSessionAggregateMaximumBitRate{way}": 10**8 for way in ("DL", "UL")}
ADDRESS = {"iPAddress": (0xC000_0201, 32), "portNumber": b"\x11\x94"}
# The User Location Information of each non-3GPP access.
NON_3GPP = {
    "n3iwf": ("userLocationInformationN3IWF-with-PortNumber", ADDRESS),
    "tngf": (
        "choice-Extensions",
        single(244, "UserLocationInformationTNGF", {"tNAP-ID": b"ap", **ADDRESS}, "ignore")[0],
    ),
    "w-agf": (
        "choice-Extensions",
        single(243, "UserLocationInformationW-AGF", ("hFCNode-ID", b"node"), "ignore")[0],
    ),
}


def session(transfer, value, **more):
    """A list of one PDU session."""
    name = transfer[0].upper() + transfer[1:]
    return [{"pDUSessionID": 1, transfer: (more.pop("type_name", name), value), **more}]


def gtp(tunnel):
    return "gTPTunnel", tunnel.fields()


def sessions(phone, transfer="pDUSessionResourceSetupRequestTransfer"):
    """A list of the phone's PDU sessions to set up, with their uplink tunnels."""

    def request(tunnel):
        flows = [{**FLOWS[0], "qosFlowLevelQosParameters": QOS}]
        ies = single(130, "PDUSessionAggregateMaximumBitRate", SESSION_RATES)
        ies += single(139, "UPTransportLayerInformation", gtp(tunnel))
        ies += single(134, "PDUSessionType", "ipv4") + single(136, "QosFlowSetupRequestList", flows)
        return "PDUSessionResourceSetupRequestTransfer", {"protocolIEs": ies}

    return [
        {"pDUSessionID": number, **SLICES[0], transfer: request(tunnel)}
        for number, tunnel in enumerate(phone.tunnels, 1)
    ]


class N2(Link):
    """Takes what `S1` does, for an ng-eNB's cell, and `non_3gpp`, a key of `NON_3GPP`."""

    PROTOCOL, PORT, PPID, INTERFACE, KIND = "NGAP", 38412, 60, "n2", "5gs"
    CORE_ID, RAN_ID, NAS_PDU = 10, 85, 38
    CAPABILITY, PAGING, OTHER_FORMAT, CAPABILITY_ID = 117, 118, 265, 264
    MASKED_IMEISV, VOICE_SUPPORT, CAUSE, S_TMSI, REPORT_REQUEST = 34, 30, 15, 26, 228
    INDICATION, MATCH = "UERadioCapabilityInfoIndication", "UERadioCapabilityCheck"
    nas = FiveGs()

    def tai(self):
        tac = self.node.get("tac", NB_IOT_TAC if self.node.get("nb_iot") else TAC)
        return {"pLMNIdentity": PLMN, "tAC": tac.to_bytes(3)}

    def amf(self):
        return {"aMFSetID": (self.nas.SET, 10), "aMFPointer": (self.nas.POINTER, 6)}

    def guami(self):
        return {"pLMNIdentity": PLMN, "aMFRegionID": (self.nas.REGION, 8), **self.amf()}

    def areas(self):
        plmns = {"broadcastPLMNList": [{"pLMNIdentity": PLMN, "tAISliceSupportList": SLICES}]}
        rat = ("RAT-Information", "nb-IoT")
        nb_iot = {"id": 179, "criticality": "reject", "extensionValue": rat}
        return [
            {"tAC": TAC.to_bytes(3), **plmns},
            {"tAC": NB_IOT_TAC.to_bytes(3), **plmns, "iE-Extensions": [nb_iot]},
        ]

    def update_configuration(self):
        self.send(RAN, "RANConfigurationUpdate", {102: self.areas()})
        self.send(CORE, "RANConfigurationUpdateAcknowledge", {})

    def core_identity(self):
        """The IE that names the core node in a context setup."""
        return {28: self.guami()}

    def gnb(self):
        number = node_number(self.sctp.path)
        return "globalGNB-ID", {"pLMNIdentity": PLMN, "gNB-ID": ("gNB-ID", (number, 32))}

    def setup(self):
        self.send(RAN, "NGSetupRequest", {27: self.gnb(), 102: self.areas(), 21: "v128"})
        support = [{"pLMNIdentity": PLMN, "sliceSupportList": SLICES}]
        ies = {1: "amf", 96: [{"gUAMI": self.guami()}], 86: 255, 80: support}
        self.send(CORE, "NGSetupResponse", ies)

    def location(self):
        if access := self.node.get("non_3gpp"):
            return {121: NON_3GPP[access]}
        if self.node.get("nb_iot") or "tac" in self.node:
            cell = {"eUTRA-CGI": {"pLMNIdentity": PLMN, "eUTRACellIdentity": (0x101, 28)}}
            return {121: ("userLocationInformationEUTRA", {**cell, "tAI": self.tai()})}
        cell = {"nR-CGI": {"pLMNIdentity": PLMN, "nRCellIdentity": (0x11, 36)}}
        return {121: ("userLocationInformationNR", {**cell, "tAI": self.tai()})}

    def s_tmsi(self, phone):
        return {**self.amf(), "fiveG-TMSI": phone.tmsi.to_bytes(4)}

    def initial_ies(self, named):
        return {**self.location(), 90: "mo-Signalling", 26: named and self.s_tmsi(named)}

    def algorithms(self, phone):
        bits = (phone.algorithms << 9 & 0xFFFF, 16)
        uses = ("encryption", "integrityProtection")
        return {f"{rat}{use}Algorithms": bits for rat in ("nR", "eUTRA") for use in uses}

    def context_ies(self, phone, nas):
        context = {28: self.guami(), 0: SLICES, 119: self.algorithms(phone), 94: KEY, 38: nas}
        return context | ({110: BIT_RATES, 71: sessions(phone)} if phone.tunnels else {})

    def tunnel_setup(self, phone, nas):
        item = {**sessions(phone)[-1], "pDUSessionNAS-PDU": nas}
        return "PDUSessionResourceSetupRequest", {74: [item]}

    def tunnel_modification(self, phone, nas):
        pair = {"uL-NGU-UP-TNLInformation": gtp(phone.tunnels[0])}
        pair["dL-NGU-UP-TNLInformation"] = TUNNEL
        request = {"protocolIEs": single(140, "UL-NGU-UP-TNLModifyList", [pair])}
        items = session("pDUSessionResourceModifyRequestTransfer", request, **{"nAS-PDU": nas})
        return "PDUSessionResourceModifyRequest", {64: items}

    def context_response_ies(self):
        return {}

    def release_ies(self, ue):
        pair = {"aMF-UE-NGAP-ID": ue.core_id, "rAN-UE-NGAP-ID": ue.ran_id}
        return {114: ("uE-NGAP-ID-pair", pair), 15: CAUSE}

    def paging_value(self, paging):
        """A dictionary is the IE's own value; octets are its NR part."""
        return paging if isinstance(paging, dict) else {"uERadioCapabilityForPagingOfNR": paging}

    def page(self, phone, ies=None):
        own = {115: ("fiveG-S-TMSI", self.s_tmsi(phone)), 103: [{"tAI": self.tai()}]}
        return self.send(CORE, "Paging", own | (ies or {}))

    def handover_ies(self, phone, container):
        shared = {29: "intra5gs", 15: CAUSE, 101: container}
        target = ("targetRANNodeID", {"globalRANNodeID": self.gnb(), "selectedTAI": self.tai()})
        setup = {"type_name": "PDUSessionResourceSetupRequestTransfer", **SLICES[0]}
        items = sessions(phone, "handoverRequestTransfer")
        items = items or session("handoverRequestTransfer", {"protocolIEs": []}, **setup)
        context = {110: BIT_RATES, 119: self.algorithms(phone), 93: NEXT_HOP, 28: self.guami()}
        admitted = {"dL-NGU-UP-TNLInformation": TUNNEL, "qosFlowSetupResponseList": FLOWS}
        return (
            {**shared, 105: target, 61: session("handoverRequiredTransfer", {})},
            {**shared, **context, 73: items, 0: SLICES},
            {53: session("handoverRequestAcknowledgeTransfer", admitted), 106: b"\x00\x01\x00"},
        )

    def path_switch_ies(self, ue):
        accepted = {"dL-NGU-UP-TNLInformation": TUNNEL, "qosFlowAcceptedList": FLOWS}
        request = {100: ue.core_id, **self.location(), 119: self.algorithms(ue.phone)}
        tunnels = ue.phone.tunnels
        uplinks = [{"uL-NGU-UP-TNLInformation": gtp(tunnel)} for tunnel in tunnels] or [{}]
        switched = [
            session("pathSwitchRequestAcknowledgeTransfer", uplink, pDUSessionID=number)[0]
            for number, uplink in enumerate(uplinks, 1)
        ]
        return (
            {**request, 76: session("pathSwitchRequestTransfer", accepted)},
            {93: NEXT_HOP, 77: switched, 0: SLICES},
        )

    def reset(self, side, ue=None):
        """NG RESET of one connection, or of all."""
        scope = ("nG-Interface", "reset-all")
        if ue:
            scope = ("partOfNG-Interface", [self.release_ies(ue)[114][1]])
        self.send(side, "NGReset", {15: CAUSE, 88: scope})

    def reroute(self, ue):
        ies = {85: ue.ran_id, 42: ue.initial.pdu, 3: (self.nas.SET, 10)}
        self.send(CORE, "RerouteNASRequest", ies)
