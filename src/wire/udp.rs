//! UDP (RFC 768).

use super::{
    Octets,
    checksum::Sum,
    ip::{Packet, UDP},
};

pub(super) const HEADER: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// The source and the destination.
    pub ports: [u16; 2],
    checksum: u16,
    whole: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// None for another protocol, or a fragment.
    #[inline(always)]
    pub fn parse(packet: &Packet<'a>) -> Option<Self> {
        (packet.protocol == UDP && packet.fragment.is_none()).then_some(())?;
        let mut header = Octets(packet.payload);
        let ports = [header.u16()?, header.u16()?];
        let whole =
            packet.payload.get(..header.u16()?.into()).filter(|whole| whole.len() >= HEADER)?;
        Some(Self { ports, checksum: header.u16()?, whole })
    }

    #[inline(always)]
    pub fn payload(&self) -> &'a [u8] {
        &self.whole[HEADER..]
    }

    /// Over IPv4, a checksum of zero means that none was computed.
    #[inline]
    pub fn is_intact(&self, packet: &Packet<'_>) -> bool {
        match self.checksum {
            0 => !packet.is_v6,
            _ => {
                pseudo_header(packet.address_octets(), self.whole.len()).with(self.whole).is_valid()
            }
        }
    }

    /// Appends a whole frame that carries `payload` back to the sender.
    pub fn write_reply(&self, packet: &Packet<'_>, payload: &[u8], out: &mut Vec<u8>) {
        let len = HEADER + payload.len();
        super::ip_writer::write_reply_headers(packet, len, out);
        let start = out.len();
        out.extend([self.ports[1], self.ports[0], len as u16].map(u16::to_be_bytes).as_flattened());
        let sum = pseudo_header(packet.address_octets(), len).with(&out[start..]).with(payload);
        out.extend(sum.udp_field());
        out.extend_from_slice(payload);
    }
}

#[inline(always)]
pub(super) fn pseudo_header(addresses: &[u8], len: usize) -> Sum {
    Sum::default().with(addresses).with_field(UDP.into()).with_field(len as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_udp_packet_holds_a_datagram() {
        let parses = |next_header: u8, extension: &[u8]| {
            let fixed = [0x86, 0xdd, 0x60, 0, 0, 0, 0, extension.len() as u8 + 8, next_header, 64];
            let frame =
                [&[0; 12], &fixed[..], &[1; 32], extension, &[0, 1, 0, 2, 0, 8, 0, 0]].concat();
            Datagram::parse(&Packet::parse(&frame).unwrap()).is_some()
        };
        assert!(parses(UDP, &[]));
        assert!(!parses(6, &[]));
        assert!(!parses(44, &[UDP, 0, 0, 1, 0, 0, 0, 9]));
        assert!(!parses(44, &[0, 0, 0, 0, 0, 0, 0, 9]));
    }
}
