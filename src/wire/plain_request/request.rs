//! Reads a plain request.

use crate::wire::bssgp::{NS_UNITDATA, SHORT, iei, pdu};
use crate::wire::checksum::Sum;
use crate::wire::ip::{self, Address, v4};
use crate::wire::udp;

pub(super) const ETHERNET: usize = 14;
/// Offsets from the IP header.
pub(super) const UDP: usize = v4::HEADER;
pub(super) const UDP_LENGTH: usize = UDP + 4;
pub(super) const UDP_CHECKSUM: usize = UDP + 6;
pub(super) const NS: usize = UDP + udp::HEADER;
pub(super) const BVCI: usize = NS + 2;
pub(super) const PDU_TYPE: usize = NS + 4;
pub(super) const TLLI: usize = PDU_TYPE + 3;
pub(super) const TAG: usize = TLLI + 6;
pub(super) const REQUEST: usize = TAG + 1;

/// The bits of a packet that have one value in every plain request.
pub(super) struct Form {
    pub mask: [u8; REQUEST],
    pub octets: [u8; REQUEST],
}

impl Form {
    const fn with(mut self, offset: usize, octets: &[u8]) -> Self {
        let mut index = 0;
        while index < octets.len() {
            (self.mask[offset + index], self.octets[offset + index]) = (0xff, octets[index]);
            index += 1;
        }
        self
    }
}

/// What makes a request plain. The vector path checks the same bits.
pub(super) const FORM: Form = {
    let mut form = Form { mask: [0; _], octets: [0; _] }
        .with(0, &[0x45])
        .with(v4::LENGTH.start, &[0, REQUEST as u8])
        .with(v4::FRAGMENT.start, &[0, 0])
        .with(v4::PROTOCOL, &[ip::UDP])
        .with(UDP_LENGTH, &[0, (REQUEST - UDP) as u8])
        .with(NS, &[NS_UNITDATA, 0])
        .with(PDU_TYPE, &[pdu::RA_CAPABILITY_UPDATE, iei::TLLI, SHORT | 4])
        .with(TAG - 2, &[iei::TAG, SHORT | 1]);
    form.mask[v4::FRAGMENT.start] = ((v4::MORE | v4::OFFSET) >> 8) as u8;
    form
};

#[derive(Clone, Copy, Debug)]
pub struct PlainRequest<'a> {
    pub(super) packet: &'a [u8; REQUEST],
    /// The offset of the IP header.
    pub ip: u8,
    /// As in [`ip::Packet`].
    pub vlans: u64,
}

#[inline(always)]
pub(super) fn at<const N: usize>(octets: &[u8], offset: usize) -> [u8; N] {
    let mut value = [0; N];
    value.copy_from_slice(&octets[offset..offset + N]);
    value
}

impl<'a> PlainRequest<'a> {
    #[inline(always)]
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let head = frame.first_chunk::<{ ETHERNET + REQUEST }>()?;
        let word = |offset| u16::from_be_bytes(at(head, offset));
        let id = |offset| u64::from(word(offset) & 0xfff);
        let (ip, vlans) = if word(12) == v4::ETHER_TYPE {
            (ETHERNET, 0)
        } else {
            std::hint::cold_path();
            match (word(12), word(16), word(20)) {
                (0x8100, v4::ETHER_TYPE, _) => (ETHERNET + 4, id(14)),
                (0x8100 | 0x88a8, 0x8100, v4::ETHER_TYPE) if id(18) != 0 => {
                    (ETHERNET + 8, id(14) << 12 | id(18))
                }
                _ => return None,
            }
        };
        let packet = frame[ip..].first_chunk::<REQUEST>()?;
        let word = |octets: &[u8], offset| u64::from_ne_bytes(at(octets, offset));
        let plain = [0, 8, UDP_LENGTH, NS + 4, REQUEST - 8].into_iter().all(|offset| {
            word(packet, offset) & word(&FORM.mask, offset) == word(&FORM.octets, offset)
        });
        let request = Self { packet, ip: ip as u8, vlans };
        (plain && request.is_of_a_cell()).then_some(request)
    }

    /// TS 48.018 5.4.1: BVCI 0 is for signalling, and 1 for point-to-multipoint.
    #[inline(always)]
    pub(super) fn is_of_a_cell(&self) -> bool {
        self.bvci() > 1
    }

    #[inline(always)]
    pub(super) fn lacks_udp_checksum(&self) -> bool {
        at(self.packet, UDP_CHECKSUM) == [0, 0]
    }

    #[inline(always)]
    pub fn is_intact(&self) -> bool {
        let word = |offset| u64::from_le_bytes(at(self.packet, offset));
        let addresses = word(v4::ADDRESSES.start);
        let header = Sum::default().with(&self.packet[v4::TTL..v4::ADDRESSES.start]);
        let datagram = udp::pseudo_header(&[], REQUEST - UDP).with(&self.packet[NS + 8..]);
        let datagram = datagram.with_word(addresses).with_word(word(UDP)).with_word(word(NS));
        header.with_word(word(0)).with_word(addresses).is_valid()
            && (datagram.is_valid() || self.lacks_udp_checksum())
    }

    /// The BSS and the SGSN.
    #[inline(always)]
    pub fn addresses(&self) -> [Address; 2] {
        let address = |offset| Address::v4(at(self.packet, v4::ADDRESSES.start + offset));
        [address(0), address(4)]
    }

    #[inline(always)]
    pub fn ports(&self) -> [u16; 2] {
        let port = |offset| u16::from_be_bytes(at(self.packet, UDP + offset));
        [port(0), port(2)]
    }

    #[inline(always)]
    pub fn bvci(&self) -> u16 {
        u16::from_be_bytes(at(self.packet, BVCI))
    }

    #[inline(always)]
    pub fn tlli(&self) -> u32 {
        u32::from_be_bytes(at(self.packet, TLLI))
    }

    #[inline(always)]
    pub fn tag(&self) -> u8 {
        self.packet[TAG]
    }
}

/// The ports of an unfragmented UDP datagram over IPv4, with no tag and no options.
#[inline(always)]
pub fn plain_udp_ports(frame: &[u8]) -> Option<[u16; 2]> {
    let head = frame.first_chunk::<{ ETHERNET + NS }>()?;
    let word = |offset| u16::from_be_bytes(at(head, offset));
    let plain = word(ETHERNET - 2) == v4::ETHER_TYPE
        && head[ETHERNET] == 0x45
        && word(ETHERNET + v4::FRAGMENT.start) & (v4::MORE | v4::OFFSET) == 0
        && head[ETHERNET + v4::PROTOCOL] == ip::UDP;
    plain.then(|| [word(ETHERNET + UDP), word(ETHERNET + UDP + 2)])
}
