//! Checks a request with a few vector instructions, by its likeness to one that was read in full.

use super::{BVCI, ETHERNET, NS, PDU_TYPE, PlainRequest, REQUEST, TAG, TLLI, UDP, UDP_LENGTH, at};
use crate::memory::{Stencil, VECTOR, Wide};
use crate::wire::checksum::Sum;
use crate::wire::ip::v4;
use crate::wire::udp;

/// A request with the last octets of its link header.
const ROW: usize = ETHERNET + REQUEST;
/// Where in a row the two vectors start. One ends with the IP header, and one with the datagram.
const FRONT: usize = ETHERNET + UDP - VECTOR;
const BACK: usize = ROW - VECTOR;

/// The bits of the packet that must be those of the model.
const SAME: [u8; ROW] = {
    let mut mask = [0; ROW];
    let spans = [
        0..1,
        v4::LENGTH,
        v4::FRAGMENT,
        v4::PROTOCOL..v4::PROTOCOL + 1,
        v4::ADDRESSES.start + 4..v4::ADDRESSES.end,
        UDP + 2..UDP_LENGTH + 2,
        NS..BVCI,
        PDU_TYPE..TLLI,
        TAG - 2..TAG,
    ];
    let mut span = 0;
    while span < spans.len() {
        let mut octet = spans[span].start;
        while octet < spans[span].end {
            mask[ETHERNET + octet] = 0xff;
            octet += 1;
        }
        span += 1;
    }
    mask[ETHERNET + v4::FRAGMENT.start] = 0x3f;
    mask
};

/// A plain request, which stands for all that have its VLAN tags and go to its address and port.
pub struct Model<'a> {
    request: PlainRequest<'a>,
    stencils: [Stencil; 2],
}

impl<'a> Model<'a> {
    /// `request` is the one in `frame`.
    #[inline(always)]
    pub fn new(frame: &[u8], request: PlainRequest<'a>) -> Self {
        let (skip, mut same) = (usize::from(request.ip) - ETHERNET, SAME);
        // The EtherType, and any tags before it.
        for (place, mask) in same[..ETHERNET].iter_mut().enumerate() {
            *mask = if place + skip >= ETHERNET - 2 { 0xff } else { 0 };
        }
        let stencil = |start, summed_from| {
            let summed = ETHERNET + summed_from - start..VECTOR;
            Stencil::new(at(frame, skip + start), at(&same, start), summed)
        };
        Self { request, stencils: [stencil(FRONT, 0), stencil(BACK, v4::ADDRESSES.start)] }
    }

    /// The frame's request, if it is plain, intact and like the model.
    #[inline(always)]
    pub fn read<'b>(&self, wide: Wide, frame: &'b [u8]) -> Option<PlainRequest<'b>> {
        let PlainRequest { ip, vlans, .. } = self.request;
        let row: &[u8; ROW] = frame.get(usize::from(ip) - ETHERNET..)?.first_chunk()?;
        let [header, datagram] =
            wide.sums(&self.stencils, [row[FRONT..].first_chunk()?, row[BACK..].first_chunk()?])?;
        let request = PlainRequest { packet: row.last_chunk()?, ip, vlans };
        let Sum(pseudo_header) = udp::pseudo_header(&[], REQUEST - UDP);
        // Sums of so few words need one fold only.
        let is_valid = |sum: u32| (sum & 0xffff) + (sum >> 16) == 0xffff;
        let is_intact = is_valid(header)
            && (is_valid(datagram + pseudo_header as u32) || request.lacks_udp_checksum());
        (is_intact && request.is_of_a_cell()).then_some(request)
    }
}
