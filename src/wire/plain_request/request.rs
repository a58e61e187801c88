//! Reads a plain request.

use crate::memory::{Stencil, VECTOR, Wide, opaque};
use crate::wire::bssgp::{NS_UNITDATA, SHORT, iei, pdu};
use crate::wire::checksum::Sum;
use crate::wire::ip::{self, Address, v4};
use crate::wire::udp;

const ETHERNET: usize = 14;
/// Offsets from the IP header.
pub(super) const UDP: usize = v4::HEADER;
pub(super) const UDP_LENGTH: usize = UDP + 4;
pub(super) const UDP_CHECKSUM: usize = UDP + 6;
pub(super) const NS: usize = UDP + udp::HEADER;
const BVCI: usize = NS + 2;
pub(super) const PDU_TYPE: usize = NS + 4;
const TLLI: usize = PDU_TYPE + 3;
const TAG: usize = TLLI + 6;
pub(super) const REQUEST: usize = TAG + 1;

/// The bits of a packet that have one value in every plain request.
struct Form {
    mask: [u8; REQUEST],
    octets: [u8; REQUEST],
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

/// What makes a request plain.
const FORM: Form = {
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

/// RFC 768: the protocol and the length, as a little-endian word.
const PSEUDO_HEADER: u16 = (ip::UDP as u16 + (REQUEST - UDP) as u16).swap_bytes();

/// The form as two vectors. The first adds up the IP header, and the second the addresses and the datagram.
const STENCILS: [Stencil; 2] = [
    Stencil::new(&FORM.octets, &FORM.mask, 0, 0..UDP, 0),
    Stencil::new(
        &FORM.octets,
        &FORM.mask,
        REQUEST - VECTOR,
        v4::ADDRESSES.start..REQUEST,
        PSEUDO_HEADER,
    ),
];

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
    /// Hands `work` the place of a request behind the frame's link header, unchecked. It is compiled
    /// once for each length of that header.
    #[inline(always)]
    pub(super) fn locate<R>(frame: &'a [u8], work: impl FnOnce(Self) -> Option<R>) -> Option<R> {
        let head = frame.first_chunk::<{ ETHERNET + REQUEST }>()?;
        let word = |offset| u16::from_be_bytes(at(head, offset));
        let id = |offset| u64::from(word(offset) & 0xfff);
        let behind = |ip: usize, vlans| {
            Some(Self { packet: frame[ip..].first_chunk()?, ip: ip as u8, vlans })
        };
        if word(12) == v4::ETHER_TYPE {
            work(behind(ETHERNET, 0)?)
        } else if (word(12), word(16)) == (0x8100, v4::ETHER_TYPE) {
            work(behind(ETHERNET + 4, id(14))?)
        } else if matches!(
            (word(12), word(16), word(20)),
            (0x8100 | 0x88a8, 0x8100, v4::ETHER_TYPE)
        ) && id(18) != 0
        {
            work(behind(ETHERNET + 8, id(14) << 12 | id(18))?)
        } else {
            None
        }
    }

    /// False for most frames that are none, by their length and PDU type alone.
    #[inline(always)]
    pub fn may_be(frame: &'a [u8]) -> bool {
        let has_form = |request: Self, offset: usize| request.packet[offset] == FORM.octets[offset];
        Self::locate(frame, Some).is_some_and(|request| {
            has_form(request, v4::LENGTH.end - 1) && has_form(request, PDU_TYPE)
        })
    }

    #[inline(always)]
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let word = |octets: &[u8], offset| u64::from_ne_bytes(at(octets, offset));
        Self::locate(frame, Some).filter(|request| {
            (0..REQUEST).step_by(8).map(|offset| offset.min(REQUEST - 8)).all(|offset| {
                word(request.packet, offset) & word(&FORM.mask, offset)
                    == word(&FORM.octets, offset)
            })
        })
    }

    /// Hands `work` the frame's request if [`Self::parse`] gives one and it [`Self::is_intact`]. Both
    /// are checked in two vectors where the processor has them.
    #[inline(always)]
    pub fn with_intact<R>(
        wide: Option<Wide>,
        frame: &'a [u8],
        work: impl FnOnce(Self) -> Option<R>,
    ) -> Option<R> {
        let Some(wide) = wide else { return work(Self::parse(frame).filter(Self::is_intact)?) };
        Self::locate(
            frame,
            #[inline(always)]
            |request| {
                let rows = [request.packet.first_chunk()?, request.packet.last_chunk()?];
                let sums = wide.check(&STENCILS, rows)?;
                if !sums.both_are_valid {
                    std::hint::cold_path();
                    (sums.first_is_valid && request.lacks_udp_checksum()).then_some(())?;
                }
                // Otherwise the compiler takes each field out of a vector, where a load is cheaper.
                work(Self { packet: opaque(request.packet), ..request })
            },
        )
    }

    /// All that tells the request's BVC and NS-VC from others: its addresses, its ports and BVCI, and its VLANs.
    #[inline(always)]
    pub fn path(&self) -> [u64; 3] {
        let ports = u64::from(u32::from_ne_bytes(at(self.packet, UDP)));
        let bvci = u64::from(u16::from_ne_bytes(at(self.packet, BVCI)));
        [u64::from_ne_bytes(at(self.packet, v4::ADDRESSES.start)), ports << 16 | bvci, self.vlans]
    }

    /// TS 48.018 5.4.1: BVCI 0 is for signalling, and 1 for point-to-multipoint.
    #[inline(always)]
    pub fn is_of_a_cell(&self) -> bool {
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

/// False for an untagged IPv4 packet of another protocol.
#[inline(always)]
pub fn may_be_udp(frame: &[u8]) -> bool {
    frame.first_chunk::<{ ETHERNET + NS }>().is_some_and(|head| {
        head[ETHERNET + v4::PROTOCOL] == ip::UDP
            || u16::from_be_bytes(at(head, ETHERNET - 2)) != v4::ETHER_TYPE
    })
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
