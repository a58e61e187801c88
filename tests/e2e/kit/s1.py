"""S1: an eNB and an MME (TS 36.413)."""

import ipaddress

from .frames import CORE, RAN
from .link import Link
from .nas import Eps
from .phone import PLMN, Tunnel, bcd

TAC, NB_IOT_TAC = 1, 9
KEY = (int.from_bytes(b"\x5e" * 32), 256)
BIT_RATES = {"uEaggregateMaximumBitRateDL": 10**8, "uEaggregateMaximumBitRateUL": 10**8}
TUNNEL = {"e-RAB-ID": 5, "transportLayerAddress": (0x0A00_0064, 32), "gTP-TEID": bytes(4)}
PRIORITY = {
    "priorityLevel": 8,
    "pre-emptionCapability": "shall-not-trigger-pre-emption",
    "pre-emptionVulnerability": "not-pre-emptable",
}
QOS = {"qCI": 9, "allocationRetentionPriority": PRIORITY}
CAUSE = ("radioNetwork", "user-inactivity")
NEXT_HOP = {"nextHopChainingCount": 1, "nextHopParameter": KEY}


def node_number(path):
    """A radio node's id follows from its address."""
    return int(ipaddress.ip_address(path.ran)) & 0xFFFF


def enb(path):
    return {"pLMNidentity": PLMN, "eNB-ID": ("macroENB-ID", (node_number(path), 20))}


def single(id_, name, value, criticality="reject"):
    """A list of one IE."""
    return [{"id": id_, "criticality": criticality, "value": (name, value)}]


def bearers(phone, id_, name, criticality="reject", **fields):
    """A list of the phone's E-RABs, with their uplink tunnels."""
    return [
        single(id_, name, {"e-RAB-ID": bearer, **tunnel.fields(), **fields}, criticality)[0]
        for bearer, tunnel in enumerate(phone.tunnels or [Tunnel(0)], 5)
    ]


class S1(Link):
    """Takes `nb_iot=True` for an NB-IoT cell, and `tac` for another tracking area."""

    PROTOCOL, PORT, PPID, INTERFACE, KIND = "S1AP", 36412, 18, "s1", "eps"
    CORE_ID, RAN_ID, NAS_PDU = 0, 8, 26
    CAPABILITY, PAGING, OTHER_FORMAT, CAPABILITY_ID = 74, 198, 315, 314
    MASKED_IMEISV, VOICE_SUPPORT, CAUSE, S_TMSI, REPORT_REQUEST = 192, 169, 2, 96, 275
    INDICATION, MATCH = "UECapabilityInfoIndication", "UERadioCapabilityMatch"
    nas = Eps()

    def tai(self):
        tac = self.node.get("tac", NB_IOT_TAC if self.node.get("nb_iot") else TAC)
        return {"pLMNidentity": PLMN, "tAC": tac.to_bytes(2)}

    def areas(self):
        nb_iot = {"id": 232, "criticality": "reject", "extensionValue": ("RAT-Type", "nbiot")}
        return [
            {"tAC": TAC.to_bytes(2), "broadcastPLMNs": [PLMN]},
            {"tAC": NB_IOT_TAC.to_bytes(2), "broadcastPLMNs": [PLMN], "iE-Extensions": [nb_iot]},
        ]

    def update_configuration(self):
        self.send(RAN, "ENBConfigurationUpdate", {64: self.areas()})
        self.send(CORE, "ENBConfigurationUpdateAcknowledge", {})

    def core_identity(self):
        """The IE that names the core node in a context setup."""
        codes = {"mME-Group-ID": self.nas.MME_GROUP, "mME-Code": self.nas.MME_CODE}
        return {75: {"pLMN-Identity": PLMN, **codes}}

    def setup(self):
        self.send(RAN, "S1SetupRequest", {59: enb(self.sctp.path), 64: self.areas(), 137: "v128"})
        served = {
            "servedPLMNs": [PLMN],
            "servedGroupIDs": [self.nas.MME_GROUP],
            "servedMMECs": [self.nas.MME_CODE],
        }
        self.send(CORE, "S1SetupResponse", {105: [served], 87: 255})

    def location(self):
        return {67: self.tai(), 100: {"pLMNidentity": PLMN, "cell-ID": (0x101, 28)}}

    def s_tmsi(self, phone):
        return {"mMEC": self.nas.MME_CODE, "m-TMSI": phone.tmsi.to_bytes(4)}

    def initial_ies(self, named):
        return {**self.location(), 134: "mo-Signalling", 96: named and self.s_tmsi(named)}

    def algorithms(self, phone):
        bits = (phone.algorithms << 9 & 0xFFFF, 16)
        return {"encryptionAlgorithms": bits, "integrityProtectionAlgorithms": bits}

    def context_ies(self, phone, nas):
        qos = {"e-RABlevelQoSParameters": QOS}
        items = bearers(phone, 52, "E-RABToBeSetupItemCtxtSUReq", **qos)
        if nas:
            items[0]["value"][1]["nAS-PDU"] = nas
        return {66: BIT_RATES, 24: items, 107: self.algorithms(phone), 73: KEY}

    def tunnel_setup(self, phone, nas):
        fields = {"e-RABlevelQoSParameters": QOS, "nAS-PDU": nas}
        items = bearers(phone, 17, "E-RABToBeSetupItemBearerSUReq", **fields)
        return "E-RABSetupRequest", {16: items[-1:]}

    def tunnel_modification(self, phone, nas):
        tunnel = phone.tunnels[0]
        moved = {"transportLayerAddress": tunnel.address, "uL-GTP-TEID": tunnel.teid.to_bytes(4)}
        extension = {"criticality": "reject", "extensionValue": ("TransportInformation", moved)}
        item = {"e-RAB-ID": 5, "e-RABLevelQoSParameters": QOS, "nAS-PDU": nas}
        item["iE-Extensions"] = [{"id": 185, **extension}]
        return "E-RABModifyRequest", {30: single(36, "E-RABToBeModifiedItemBearerModReq", item)}

    def context_response_ies(self):
        return {51: single(50, "E-RABSetupItemCtxtSURes", TUNNEL, "ignore")}

    def release_ies(self, ue):
        pair = {"mME-UE-S1AP-ID": ue.core_id, "eNB-UE-S1AP-ID": ue.ran_id}
        return {99: ("uE-S1AP-ID-pair", pair), 2: CAUSE}

    def paging_value(self, paging):
        return paging

    def page(self, phone, ies=None, *, by_imsi=False):
        identity = ("iMSI", bcd(phone.imsi)) if by_imsi else ("s-TMSI", self.s_tmsi(phone))
        areas = single(47, "TAIItem", {"tAI": self.tai()}, "ignore")
        own = {80: (int(phone.imsi) % 1024, 10), 43: identity, 109: "ps", 46: areas}
        return self.send(CORE, "Paging", own | (ies or {}))

    def handover_ies(self, phone, container):
        shared = {1: "intralte", 2: CAUSE, 104: container}
        target = (
            "targeteNB-ID",
            {"global-ENB-ID": enb(self.sctp.path), "selected-TAI": self.tai()},
        )
        items = bearers(phone, 27, "E-RABToBeSetupItemHOReq", **{"e-RABlevelQosParameters": QOS})
        return (
            {**shared, 4: target},
            {**shared, 66: BIT_RATES, 53: items, 107: self.algorithms(phone), 40: NEXT_HOP},
            {18: single(20, "E-RABAdmittedItem", TUNNEL, "ignore"), 123: b"\x00\x01\x00"},
        )

    def path_switch_ies(self, ue):
        items = single(23, "E-RABToBeSwitchedDLItem", TUNNEL)
        request = {22: items, 88: ue.core_id, **self.location(), 107: self.algorithms(ue.phone)}
        uplink = bearers(ue.phone, 94, "E-RABToBeSwitchedULItem", "ignore")
        return request, {95: uplink if ue.phone.tunnels else None, 40: NEXT_HOP}

    def reset(self, side, ue=None):
        """RESET of one connection, or of all."""
        scope = ("s1-Interface", "reset-all")
        if ue:
            ids = self.release_ies(ue)[99][1]
            scope = ("partOfS1-Interface", single(91, "UE-associatedLogicalS1-ConnectionItem", ids))
        self.send(side, "Reset", {2: CAUSE, 92: scope})

    def reroute(self, ue):
        ies = {8: ue.ran_id, 225: ue.initial.pdu, 223: self.nas.MME_GROUP}
        self.send(CORE, "RerouteNASRequest", ies)
