//! Checks a request with a few vector instructions, by its likeness to one that was read in full.

use super::request::{ETHERNET, FORM, PlainRequest, REQUEST, UDP, at};
use crate::memory::{Stencil, VECTOR, Wide};
use crate::wire::checksum::Sum;
use crate::wire::ip::v4;
use crate::wire::udp;

/// A request with the last octets of its link header.
const ROW: usize = ETHERNET + REQUEST;
/// Where in a row the two vectors start. One ends with the IP header, and one with the datagram.
const FRONT: usize = ETHERNET + UDP - VECTOR;
const BACK: usize = ROW - VECTOR;

/// The bits that must be those of the model: its form, and its destination address and port.
const SAME: [u8; ROW] = {
    let (mut mask, mut octet) = ([0; ROW], 0);
    while octet < REQUEST {
        let is_address = octet >= v4::ADDRESSES.start + 4 && octet < v4::ADDRESSES.end;
        let is_port = octet == UDP + 2 || octet == UDP + 3;
        mask[ETHERNET + octet] = if is_address || is_port { 0xff } else { FORM.mask[octet] };
        octet += 1;
    }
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
