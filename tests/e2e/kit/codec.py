"""S1AP and NGAP through pycrate, with a message as a dictionary from IE id to value."""

import functools
import importlib
from dataclasses import dataclass

from pycrate_asn1rt.codecs import ASN1CodecPER

OUTCOMES = ("InitiatingMessage", "SuccessfulOutcome", "UnsuccessfulOutcome")
_decode_fragments = ASN1CodecPER.decode_fragbytes


def _decode_fragments_and_stay_aligned(char, length, bits=False):
    """pycrate 0.8 counts a last fragment's octets as bits, and then misreads the next field."""
    decoded = _decode_fragments(char, length, bits)
    if ASN1CodecPER.ALIGNED and not bits:
        ASN1CodecPER._off[-1] += -ASN1CodecPER._off[-1] % 8
    return decoded


ASN1CodecPER.decode_fragbytes = _decode_fragments_and_stay_aligned


@dataclass(frozen=True)
class Raw:
    """An IE's encoded value, for an IE that pycrate does not know or a value that it refuses."""

    octets: bytes


def _name(asn1_type):
    return asn1_type._typeref.called[1] if asn1_type._typeref else asn1_type.TYPE


class Codec:
    def __init__(self, protocol):
        self.module = importlib.import_module(f"pycrate_asn1dir.{protocol}")
        self.protocol = protocol
        descriptions = self.part("PDU_Descriptions")
        self.pdu = getattr(descriptions, f"{protocol}_PDU")
        procedures = getattr(descriptions, f"{protocol}_ELEMENTARY_PROCEDURES")._val
        self.procedures = {
            _name(procedure[outcome]): (outcome[0].lower() + outcome[1:], procedure)
            for procedure in procedures.root + (procedures.ext or [])
            for outcome in OUTCOMES
            if outcome in procedure
        }

    def part(self, name):
        return getattr(self.module, f"{self.protocol}_{name}")

    def table(self, message):
        """The message's IEs by id, in the order that the specification requires."""
        contents = getattr(self.part("PDU_Contents"), message.replace("-", "_"))
        field = contents._cont["protocolIEs"]._cont
        return {ie["id"]: ie for ie in field._cont["value"]._const_tab._val.root}

    def encode(self, message, ies, order=None):
        """Encodes the IEs that are not None: in `order`, or else the specification's."""
        table = self.table(message)
        order = order or [*table, *(id_ for id_ in ies if id_ not in table)]
        fields = []
        for id_ in order:
            if (value := ies.get(id_)) is None:
                continue
            raw = isinstance(value, Raw)
            value = ("_unk_004", value.octets) if raw else (_name(table[id_]["Value"]), value)
            criticality = table[id_]["criticality"] if id_ in table else "ignore"
            fields.append({"id": id_, "criticality": criticality, "value": value})
        outcome, procedure = self.procedures[message]
        body = {key: procedure[key] for key in ("procedureCode", "criticality")}
        self.pdu.set_val((outcome, {**body, "value": (message, {"protocolIEs": fields})}))
        return self.pdu.to_aper()

    def decode(self, pdu):
        """The message's name, and its IEs in their order."""
        self.pdu.from_aper(pdu)
        message, body = self.pdu.get_val()[1]["value"]
        ies = {}
        for field in body["protocolIEs"]:
            assert field["id"] not in ies, f"IE {field['id']} is repeated"
            name, value = field["value"]
            ies[field["id"]] = Raw(value) if name.startswith("_unk_") else value
        return message, ies


@functools.cache
def codec(protocol):
    return Codec(protocol)
