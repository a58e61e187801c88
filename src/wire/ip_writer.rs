//! Headers for packets that are made from a received one: a reply, a regrown or a reassembled packet.

use super::checksum::Sum;
use super::ip::{FRAGMENT_HEADER, Fragment, MAC_ADDRESSES, Packet, v4, v6};

pub(super) const HOPS: u8 = 64;

/// Appends a packet's headers for another payload that goes the same way, to be completed by [`fit_headers`].
#[inline]
pub fn copy_headers(packet: &Packet<'_>, for_fragments: bool, out: &mut Vec<u8>) {
    out.extend_from_slice(packet.link);
    let start = out.len();
    out.extend_from_slice(packet.header);
    out[start + packet.protocol_at] = packet.protocol;
    if for_fragments && packet.is_v6 {
        out[start + packet.protocol_at] = FRAGMENT_HEADER;
        out.extend([packet.protocol, 0, 0, 0, 0, 0, 0, 0]);
    }
}

/// Fits what [`copy_headers`] wrote to a payload. Fragments come in their order.
#[inline(always)]
pub fn fit_headers(
    packet: &Packet<'_>,
    payload_len: usize,
    fragment: Option<Fragment>,
    headers: &mut [u8],
) {
    let header = &mut headers[packet.link.len()..];
    match (fragment, packet.is_v6) {
        (None, true) => {}
        (None, false) => {
            header[v4::FRAGMENT.start] &= (v4::DONT_FRAGMENT >> 8) as u8;
            header[v4::FRAGMENT.start + 1] = 0;
        }
        (Some(Fragment { id, offset, more }), true) => {
            let own = &mut header[packet.header.len()..];
            own[2..4].copy_from_slice(&(offset | u16::from(more)).to_be_bytes());
            own[4..8].copy_from_slice(&id.to_be_bytes());
        }
        (Some(Fragment { id, offset, more }), false) => {
            header[v4::ID].copy_from_slice(&(id as u16).to_be_bytes());
            header[v4::FRAGMENT]
                .copy_from_slice(&((offset / 8) | (v4::MORE * u16::from(more))).to_be_bytes());
            if offset > 0 && header.len() > v4::HEADER {
                blank_uncopied_options(&mut header[v4::HEADER..]);
            }
        }
    }
    seal(packet, header, payload_len);
}

/// Appends headers for a packet that goes back to the sender, on the same VLANs and with the
/// same traffic class, without options or extension headers.
pub fn write_reply_headers(packet: &Packet<'_>, payload_len: usize, out: &mut Vec<u8>) {
    let (destination, source) = packet.link[..MAC_ADDRESSES].split_at(MAC_ADDRESSES / 2);
    [source, destination, &packet.link[MAC_ADDRESSES..]]
        .iter()
        .for_each(|part| out.extend_from_slice(part));
    let start = out.len();
    out.extend_from_slice(&packet.header[..if packet.is_v6 { v6::HEADER } else { v4::HEADER }]);
    let header = &mut out[start..];
    let addresses = &mut header[if packet.is_v6 { v6::ADDRESSES } else { v4::ADDRESSES }];
    addresses.rotate_left(addresses.len() / 2);
    if packet.is_v6 {
        (header[v6::NEXT_HEADER], header[v6::HOP_LIMIT]) = (packet.protocol, HOPS);
    } else {
        (header[0], header[v4::TTL]) = (0x45, HOPS);
    }
    seal(packet, header, payload_len);
}

/// Sets the length and the checksum.
#[inline(always)]
fn seal(packet: &Packet<'_>, header: &mut [u8], payload_len: usize) {
    let len = header.len() + payload_len;
    if packet.is_v6 {
        header[v6::LENGTH].copy_from_slice(&((len - v6::HEADER) as u16).to_be_bytes());
    } else {
        header[v4::LENGTH].copy_from_slice(&(len as u16).to_be_bytes());
        header[v4::CHECKSUM].fill(0);
        let checksum = match header.first_chunk::<{ v4::HEADER }>() {
            Some(fixed) if header.len() == v4::HEADER => Sum::default().with(fixed).field(),
            _ => Sum::default().with(header).field(),
        };
        header[v4::CHECKSUM].copy_from_slice(&checksum);
    }
}

/// RFC 791: only options with the copied flag go into later fragments.
fn blank_uncopied_options(mut options: &mut [u8]) {
    const NO_OPERATION: u8 = 1;
    while let [kind @ 1..=255, rest @ ..] = &*options {
        let len = if *kind == NO_OPERATION {
            1
        } else {
            rest.first().map_or(1, |&len| usize::from(len).clamp(1, options.len()))
        };
        let (option, after) = options.split_at_mut(len);
        if option[0] & 0x80 == 0 {
            option.fill(NO_OPERATION);
        }
        options = after;
    }
}
