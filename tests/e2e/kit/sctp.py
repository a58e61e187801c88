"""Both ends of an SCTP association, as a script that makes frames."""

from dataclasses import dataclass

from scapy.layers.sctp import (
    SCTP,
    SCTPChunkCookieAck,
    SCTPChunkCookieEcho,
    SCTPChunkData,
    SCTPChunkInit,
    SCTPChunkInitAck,
    SCTPChunkParamStateCookie,
    SCTPChunkSACK,
)

from .frames import CORE, OTHER, RAN, SCTP_PROTOCOL, with_checksum
from .phone import serial

# What fits one DATA chunk under an MTU of 1500, with room for IPv6 extension headers.
CHUNK = 1400
WINDOW = 1 << 20


@dataclass
class Delivery:
    """A DATA chunk as it left."""

    data: bytes
    header: bytes
    frames: list


class Association:
    def __init__(self, wire, path, port, ppid, first_tsn=None):
        self.wire, self.path, self.ppid = wire, path, ppid
        self.ports = {RAN: 40000 + serial() % 20000, CORE: port}
        self.reset(first_tsn)

    def reset(self, first_tsn=None):
        """Takes new tags and sequence numbers, as a restart does."""
        self.tags = {side: 0x1000_0000 + serial() for side in OTHER}
        self.tsns = {side: first_tsn or serial() * 1000 for side in OTHER}
        self.sequence = dict.fromkeys(OTHER, 0)

    def handshake(self, params=None, window=WINDOW):
        """INIT to COOKIE ACK. `params` are each side's parameters."""
        params = {RAN: [], CORE: [], **(params or {})}
        params[CORE] = [*params[CORE], SCTPChunkParamStateCookie(cookie=b"cookie..")]
        for side, kind, tag in (RAN, SCTPChunkInit, 0), (CORE, SCTPChunkInitAck, None):
            streams = {"n_out_streams": 4, "n_in_streams": 4, "a_rwnd": window}
            chunk = kind(init_tag=self.tags[side], init_tsn=self.tsns[side], **streams)
            chunk.params = params[side]
            self.send(side, chunk, tag=tag)
        self.send(RAN, SCTPChunkCookieEcho(cookie=b"cookie.."))
        self.send(CORE, SCTPChunkCookieAck())

    def data(self, side, message, size=CHUNK):
        """The DATA chunks of the side's next message."""
        chunks = []
        for at in range(0, len(message), size):
            chunk = SCTPChunkData(tsn=self.tsns[side], stream_id=1, proto_id=self.ppid)
            chunk.stream_seq, chunk.data = self.sequence[side], message[at : at + size]
            chunk.beginning, chunk.ending = at == 0, at + size >= len(message)
            chunks.append(chunk)
            self.tsns[side] = (self.tsns[side] + 1) % 2**32
        self.sequence[side] = (self.sequence[side] + 1) % 2**16
        return chunks

    def sack(self, side, window=WINDOW, upto=None):
        """Acknowledges the other side's chunks: all of them, or those up to a TSN."""
        upto = self.tsns[OTHER[side]] - 1 if upto is None else upto
        return self.send(side, SCTPChunkSACK(cumul_tsn_ack=upto % 2**32, a_rwnd=window))

    def frames(self, side, *chunks, tag=None, path=None, fragment_size=None):
        """The frames of one packet."""
        tag = self.tags[OTHER[side]] if tag is None else tag
        header = SCTP(sport=self.ports[side], dport=self.ports[OTHER[side]], tag=tag, chksum=0)
        body = b"".join(bytes(chunk) for chunk in chunks)
        # scapy's own CRC32c is too slow for large messages.
        packet = SCTP(with_checksum(bytes(header) + body)[:12]) / body
        return (path or self.path).frames(side, packet, fragment_size)

    def send(self, side, *chunks, **options):
        """Sends one packet, and gives the number of its last frame."""
        frames = self.frames(side, *chunks, **options)
        return [self.wire.send(side, frame) for frame in frames][-1]

    def deliveries(self, tag, tsn):
        """Each time that a DATA chunk left."""

        def find(datagrams):
            return [
                Delivery(chunk[16:], chunk[:2] + chunk[4:16], datagram.frames)
                for datagram in datagrams
                if datagram.protocol == SCTP_PROTOCOL and datagram.payload[4:8] == tag.to_bytes(4)
                for chunk in datagram.chunks()
                if chunk[0] == 0 and chunk[4:8] == tsn.to_bytes(4)
            ]

        return self.wire.find(find)
