"""Call flows that S1 and N2 share. The subclasses supply each system's IEs and NAS."""

from dataclasses import dataclass, field

from .codec import codec
from .frames import CORE, OTHER, RAN, Path
from .phone import Phone, Tunnel, new_tmsi, octets, serial
from .sctp import CHUNK, Association

# Causes of a failure.
CANNOT_DECODE = ("protocol", "abstract-syntax-error-reject")
PHONE_LOST = ("radioNetwork", "radio-connection-with-ue-lost")


@dataclass
class Sent:
    """A message that was sent, for asking what became of it."""

    link: "Link"
    pdu: bytes
    chunks: list
    tag: int
    frame: int | None = None

    def deliveries(self):
        return self.link.sctp.deliveries(self.tag, self.chunks[0].tsn)

    def delivered(self):
        """The PDU as it last left."""
        deliveries = [self.link.sctp.deliveries(self.tag, chunk.tsn)[-1] for chunk in self.chunks]
        for chunk, delivery in zip(self.chunks, deliveries, strict=True):
            header = bytes(chunk)
            assert delivery.header == header[:2] + header[4:16], "the chunk's header changed"
        return b"".join(delivery.data for delivery in deliveries)

    def ies(self):
        """The IEs as they left, which must be what pycrate encodes for them."""
        message, ies = self.link.codec.decode(self.delivered())
        assert self.delivered() == self.link.codec.encode(message, ies)
        return ies

    def added(self):
        """The IEs that were added. The result must be what pycrate encodes with them."""
        delivered = self.delivered()
        if delivered == self.pdu:
            return {}
        message, before = self.link.codec.decode(self.pdu)
        _, after = self.link.codec.decode(delivered)
        assert [ie for ie in after.items() if ie[0] in before] == list(before.items())
        known = [id_ for id_ in self.link.codec.table(message) if id_ in after]
        assert [id_ for id_ in after if id_ in known] == known, "the IEs are out of order"
        assert delivered.startswith(self.link.codec.encode(message, after, order=list(after)))
        return {id_: value for id_, value in after.items() if id_ not in before}

    def supplied(self):
        """The UE Radio Capability that was added, or None."""
        return self.added().get(self.link.CAPABILITY)

    def events(self, event):
        return self.link.wire.events(event, frame=self.frame)

    def miss(self):
        """Why the message left as it came."""
        assert self.delivered() == self.pdu, "it was filled"
        (event,) = self.events("skipped")
        return event["reason"]


class Link:
    """One RAN node's association with one core node."""

    def __init__(self, wire, path=None, *, start=True, first_tsn=None, core=None, **node):
        """`core` changes the core node's identity: fields of the NAS class, by name."""
        self.wire, self.codec, self.node = wire, codec(self.PROTOCOL), node
        self.nas = type(self.nas)()
        vars(self.nas).update(core or {})
        self.sctp = Association(wire, path or Path(), self.PORT, self.PPID, first_tsn)
        if start:
            self.sctp.handshake()
            self.setup()

    def prepare(self, side, message, ies=None, size=CHUNK):
        """Numbers a message's chunks without sending them. `message` is a name, or a PDU."""
        pdu = message if ies is None else self.codec.encode(message, ies)
        return Sent(self, pdu, self.sctp.data(side, pdu, size), self.sctp.tags[OTHER[side]])

    def send(self, side, message, ies=None, size=CHUNK, **options):
        sent = self.prepare(side, message, ies, size)
        for chunk in sent.chunks:
            sent.frame = self.sctp.send(side, chunk, **options)
        return sent

    def connect(self, phone, nas, *, named=False, ies=None, **ids):
        """INITIAL UE MESSAGE. With `named`, the RAN adds the phone's S-TMSI."""
        ue = Connection(self, phone, **ids)
        own, nas = self.initial_ies(phone if named else None), self.nas.numbered(phone, nas)
        ies = {self.RAN_ID: ue.ran_id, self.NAS_PDU: nas, **own, **(ies or {})}
        ue.initial = self.send(RAN, "InitialUEMessage", ies)
        return ue

    def register(self, phone, *, nas=None, tmsi=None, report=True, release=True, **setup):
        """A whole attach or initial registration, which gives the phone a new TMSI."""
        ue = self.connect(phone, nas or self.nas.register(phone))
        ue.secure()
        ue.setup = ue.accept(tmsi, **setup)
        if report:
            ue.report()
        ue.uplink(self.nas.protect(phone, self.nas.complete()))
        if release:
            ue.release()
        return ue

    def request_service(self, phone, **options):
        return self.connect(phone, self.nas.service(phone), named=True, **options)

    def service(self, phone, *, report=False, **setup):
        """A service request, from idle to idle. Gives its context setup."""
        ue = self.request_service(phone)
        sent = ue.context_setup(**setup)
        if report:
            ue.report()
        ue.release()
        return sent

    def known(self, *, masked=True, **fields):
        """A phone with ciphered NAS and a tunnel, which has shown its TMSI and reported since."""
        phone = Phone(**{"ciphered": True, "tunnels": [Tunnel()], **fields})
        self.register(phone, masked=masked)
        self.service(phone, masked=masked, report=True)
        return phone

    def update(self, phone, **options):
        """Starts a tracking area update or a mobility registration."""
        return self.connect(phone, self.nas.update(phone, **options), named=True)


@dataclass
class Connection:
    """A UE-associated logical connection."""

    link: Link
    phone: Phone
    ran_id: int = field(default_factory=serial)
    core_id: int = field(default_factory=serial)

    @property
    def ids(self):
        return {self.link.CORE_ID: self.core_id, self.link.RAN_ID: self.ran_id}

    def send(self, side, message, ies=None, **options):
        return self.link.send(side, message, {**self.ids, **(ies or {})}, **options)

    def uplink(self, nas):
        ies = {self.link.NAS_PDU: self.link.nas.numbered(self.phone, nas), **self.link.location()}
        return self.send(RAN, "UplinkNASTransport", ies)

    def downlink(self, nas, ies=None):
        return self.send(CORE, "DownlinkNASTransport", {self.link.NAS_PDU: nas, **(ies or {})})

    def secure(self):
        """The security mode procedure, with ciphering if the phone is `ciphered`."""
        nas = self.link.nas
        self.phone.new_security_context()
        self.downlink(nas.security_mode_command(self.phone))
        self.uplink(nas.protect(self.phone, nas.security_mode_complete(), header=4))

    def accept(self, tmsi=None, **setup):
        """The context setup that accepts an attach or registration."""
        self.phone.tmsi = tmsi or new_tmsi()
        accept = self.link.nas.protect(self.phone, self.link.nas.accept(self.phone))
        return self.context_setup(nas=accept, **setup)

    def reallocate(self, tmsi=None):
        """Hands out a new GUTI."""
        nas, self.phone.tmsi = self.link.nas, tmsi or new_tmsi()
        self.downlink(nas.protect(self.phone, nas.reallocate(self.phone)))
        self.uplink(nas.protect(self.phone, nas.reallocated()))

    def setup_ies(self, *, nas=None, capability=None, masked=False, ies=None):
        return {
            **self.ids,
            **self.link.context_ies(self.phone, nas),
            self.link.CAPABILITY: capability,
            self.link.MASKED_IMEISV: self.phone.masked_imeisv if masked else None,
            **(ies or {}),
        }

    def context_setup(self, *, respond=True, **setup):
        sent = self.send(CORE, "InitialContextSetupRequest", self.setup_ies(**setup))
        if respond:
            self.send(RAN, "InitialContextSetupResponse", self.link.context_response_ies())
        return sent

    def fail(self, cause):
        """INITIAL CONTEXT SETUP FAILURE, and the release that follows."""
        self.send(RAN, "InitialContextSetupFailure", {self.link.CAUSE: cause})
        self.release()

    def add_tunnel(self, tunnel=None):
        """E-RAB SETUP or PDU SESSION RESOURCE SETUP, of one more bearer or session."""
        self.phone.tunnels.append(tunnel or Tunnel())
        return self.send(CORE, *self.link.tunnel_setup(self.phone, self.session_nas()))

    def move_tunnel(self, tunnel=None):
        """E-RAB MODIFY or PDU SESSION RESOURCE MODIFY, which gives the first a new tunnel."""
        self.phone.tunnels[0] = tunnel or Tunnel()
        return self.send(CORE, *self.link.tunnel_modification(self.phone, self.session_nas()))

    def session_nas(self):
        return self.link.nas.protect(self.phone, self.link.nas.SESSION_MESSAGE)

    def report_ies(self, ies=None):
        link, phone = self.link, self.phone
        paging = phone.paging and link.paging_value(phone.paging)
        return {**self.ids, link.CAPABILITY: phone.capability, link.PAGING: paging, **(ies or {})}

    def report(self, ies=None, **options):
        """The capability indication."""
        self.reported = self.send(RAN, self.link.INDICATION, self.report_ies(ies), **options)
        return self.reported

    def match(self, ies=None):
        """UE RADIO CAPABILITY MATCH or CHECK, with its response."""
        sent = self.send(CORE, f"{self.link.MATCH}Request", ies)
        self.send(RAN, f"{self.link.MATCH}Response", {self.link.VOICE_SUPPORT: "supported"})
        return sent

    def release(self):
        self.link.send(CORE, "UEContextReleaseCommand", self.link.release_ies(self))
        self.send(RAN, "UEContextReleaseComplete")

    def hand_over(self, target, *, core_id=None):
        """S1 or N2 handover. Gives the connection at the target."""
        moved, container = Connection(target, self.phone, core_id=core_id or serial()), octets(60)
        required, request, acknowledge = target.handover_ies(self.phone, container)
        self.send(RAN, "HandoverRequired", required)
        request[target.CORE_ID] = moved.core_id
        moved.request = target.send(CORE, "HandoverRequest", request)
        moved.send(RAN, "HandoverRequestAcknowledge", acknowledge)
        moved.send(RAN, "HandoverNotify", target.location())
        self.release()
        return moved

    def switch_path(self, target, *, core_id=None):
        """X2 or Xn handover. Gives the connection at the target."""
        moved = Connection(target, self.phone, core_id=core_id or self.core_id)
        request, acknowledge = target.path_switch_ies(self)
        target.send(RAN, "PathSwitchRequest", {target.RAN_ID: moved.ran_id, **request})
        moved.send(CORE, "PathSwitchRequestAcknowledge", acknowledge)
        return moved
