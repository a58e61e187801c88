//! Checks eight requests at once, by their likeness to one that was read alone.

use super::{BVCI, ETHERNET, NS, PDU_TYPE, PlainRequest, REQUEST, TAG, TLLI, UDP, at};
use super::{UDP_CHECKSUM, UDP_LENGTH};
use crate::memory::{LANES, Lanes, Wide};
use crate::wire::ip::v4;
use crate::wire::udp;

/// A request with the last octets of its link header.
const ROW: usize = ETHERNET + REQUEST;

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
pub struct Model {
    row: [u8; ROW],
    same: [u8; ROW],
    /// The octets of the frame before the row.
    skip: usize,
}

/// Of requests that are plain, intact and like the model, and have local TLLIs.
pub struct Alike {
    pub tllis: Lanes,
    /// Each in its low octet.
    pub tags: Lanes,
}

impl Model {
    #[inline(always)]
    pub fn new(frame: &[u8], request: &PlainRequest<'_>) -> Self {
        let (skip, mut same) = (usize::from(request.ip) - ETHERNET, SAME);
        // The EtherType, and any tags before it.
        for (place, mask) in same[..ETHERNET].iter_mut().enumerate() {
            *mask = if place + skip >= ETHERNET - 2 { 0xff } else { 0 };
        }
        Self { row: at(frame, skip), same, skip }
    }

    /// None unless every one of the frames is alike.
    #[inline(always)]
    pub fn read<'a>(&self, wide: Wide, frame: impl Fn(usize) -> &'a [u8]) -> Option<Alike> {
        let mut rows = [&SAME; LANES];
        for (lane, row) in rows.iter_mut().enumerate() {
            *row = frame(lane).get(self.skip..self.skip + ROW)?.first_chunk()?;
        }
        let mut columns = [[0; LANES]; ROW / 4];
        for start in [0, 16, 32, ROW - 16] {
            let mut parts = [[0; 16]; LANES];
            parts.iter_mut().zip(rows).for_each(|(part, row)| *part = at(row, start));
            columns[start / 4..][..4].copy_from_slice(&wide.columns(parts));
        }
        let (mut alike, mut faults) = (Alike { tllis: [0; _], tags: [0; _] }, 0);
        for (lane, (tlli, tag)) in alike.tllis.iter_mut().zip(&mut alike.tags).enumerate() {
            let word = |offset: usize| columns[offset / 4][lane];
            // These take offsets from the IP header, and give little-endian values.
            let shifted = |offset| word(ETHERNET + offset) >> (8 * ((ETHERNET + offset) % 4));
            let half = |offset| shifted(offset) & 0xffff;
            let is_valid = |start: u32, from: usize, to: usize| {
                let sum = (from / 2..to / 2).fold(start, |sum, place| sum + half(2 * place));
                (sum & 0xffff) + (sum >> 16) == 0xffff
            };
            let differences = (0..ROW / 4).fold(0, |bits, column| {
                let [model, same] = [at(&self.row, 4 * column), at(&self.same, 4 * column)];
                bits | (word(4 * column) ^ u32::from_le_bytes(model)) & u32::from_le_bytes(same)
            });
            let pseudo_header = udp::pseudo_header(&[], REQUEST - UDP).0 as u32;
            (*tlli, *tag) = ((shifted(TLLI) | shifted(TLLI + 3) << 24).swap_bytes(), shifted(TAG));
            // BVCIs 0 and 1 are not a cell's (TS 48.018 5.4.1), and a local TLLI starts with the bits 11.
            let right = is_valid(0, 0, UDP)
                & (is_valid(pseudo_header, v4::ADDRESSES.start, REQUEST)
                    | (half(UDP_CHECKSUM) == 0))
                & (half(BVCI) & !0x100 != 0)
                & (*tlli >> 30 == 3);
            faults |= differences | u32::from(!right);
        }
        (faults == 0).then_some(alike)
    }
}
