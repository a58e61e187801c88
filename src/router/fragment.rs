//! IPv4 options and fragmentation (RFC 791).

use super::interface::{ETHER_TYPE, ETHERNET, IPV4};
use smoltcp::wire::Ipv4Packet;

const FIXED_HEADER: usize = 20;

/// The options of a checked IPv4 packet, as far as they can be read. None is empty.
pub fn options(packet: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = &packet[FIXED_HEADER..Ipv4Packet::new_unchecked(packet).header_len().into()];
    std::iter::from_fn(move || {
        let len = match *rest {
            [1, ..] => 1,
            [2..=255, len @ 2..=255, ..] => len,
            _ => return None,
        };
        rest.split_off(..usize::from(len))
    })
}

/// Cuts a checked IPv4 packet into untagged frames for an MTU of 68 or more, each made in `frame`.
pub fn fragment(packet: &[u8], mtu: usize, frame: &mut Vec<u8>, mut each: impl FnMut(&[u8])) {
    const COPIED: u8 = 0x80;
    let whole = Ipv4Packet::new_unchecked(packet);
    let (header, payload) = packet.split_at(whole.header_len().into());
    let room = (mtu - header.len()) & !7;
    for (index, piece) in payload.chunks(room).enumerate() {
        let Ok(offset) = u16::try_from(usize::from(whole.frag_offset()) + index * room) else {
            return;
        };
        frame.clear();
        frame.resize(ETHER_TYPE, 0);
        frame.extend(IPV4);
        if index == 0 {
            frame.extend(header);
        } else {
            frame.extend(&header[..FIXED_HEADER]);
            frame.extend(options(packet).filter(|option| option[0] & COPIED != 0).flatten());
            frame.resize(ETHERNET + header.len(), 0);
        }
        frame.extend(piece);

        let mut part = Ipv4Packet::new_unchecked(&mut frame[ETHERNET..]);
        part.set_total_len((header.len() + piece.len()) as u16);
        part.set_frag_offset(offset);
        part.set_more_frags(whole.more_frags() || (index + 1) * room < payload.len());
        part.fill_checksum();
        each(frame);
    }
}
