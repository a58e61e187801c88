//! Headers for packets that are made from a received one: a reply, a regrown or a reassembled packet.

use super::checksum::Sum;
use super::ip::{FRAGMENT_HEADER, Fragment, MAC_ADDRESSES, Packet, v4, v6};

pub(super) const HOPS: u8 = 64;

impl Packet<'_> {
    /// The most payload that one unfragmented packet like this holds under an MTU.
    pub fn room(&self, mtu: usize) -> usize {
        mtu.saturating_sub(self.header.len())
    }

    /// The most payload that one datagram like this holds.
    pub fn datagram_room(&self) -> usize {
        self.room(usize::from(u16::MAX) + if self.is_v6 { v6::HEADER } else { 0 })
    }

    /// The most payload that each fragment holds under an MTU.
    pub fn fragment_room(&self, mtu: usize) -> usize {
        self.room(mtu).saturating_sub(if self.is_v6 { 8 } else { 0 }) & !7
    }

    /// Appends this packet's headers, for another payload that goes the same way.
    pub fn write_headers(&self, payload_len: usize, fragment: Option<Fragment>, out: &mut Vec<u8>) {
        out.extend_from_slice(self.link);
        let start = out.len();
        out.extend_from_slice(self.header);
        out[start + self.protocol_at] = self.protocol;
        match (fragment, self.is_v6) {
            (None, true) => {}
            (None, false) => out[start + v4::FRAGMENT.start..][..2]
                .iter_mut()
                .zip(v4::DONT_FRAGMENT.to_be_bytes())
                .for_each(|(octet, mask)| *octet &= mask),
            (Some(Fragment { id, offset, more }), true) => {
                out[start + self.protocol_at] = FRAGMENT_HEADER;
                out.extend([self.protocol, 0]);
                out.extend((offset | u16::from(more)).to_be_bytes());
                out.extend(id.to_be_bytes());
            }
            (Some(Fragment { id, offset, more }), false) => {
                let header = &mut out[start..];
                header[v4::ID].copy_from_slice(&(id as u16).to_be_bytes());
                header[v4::FRAGMENT]
                    .copy_from_slice(&((offset / 8) | (v4::MORE * u16::from(more))).to_be_bytes());
                if offset > 0 {
                    blank_uncopied_options(&mut header[v4::HEADER..]);
                }
            }
        }
        self.seal(&mut out[start..], payload_len);
    }

    /// Appends headers for a packet that goes back to the sender, on the same VLANs and with the
    /// same traffic class, without options or extension headers.
    pub fn write_reply_headers(&self, payload_len: usize, out: &mut Vec<u8>) {
        let (destination, source) = self.link[..MAC_ADDRESSES].split_at(MAC_ADDRESSES / 2);
        [source, destination, &self.link[MAC_ADDRESSES..]]
            .iter()
            .for_each(|part| out.extend_from_slice(part));
        let start = out.len();
        out.extend_from_slice(&self.header[..if self.is_v6 { v6::HEADER } else { v4::HEADER }]);
        let header = &mut out[start..];
        let addresses = &mut header[if self.is_v6 { v6::ADDRESSES } else { v4::ADDRESSES }];
        addresses.rotate_left(addresses.len() / 2);
        if self.is_v6 {
            (header[v6::NEXT_HEADER], header[v6::HOP_LIMIT]) = (self.protocol, HOPS);
        } else {
            (header[0], header[v4::TTL]) = (0x45, HOPS);
        }
        self.seal(header, payload_len);
    }

    /// Sets the length and the checksum.
    fn seal(&self, header: &mut [u8], payload_len: usize) {
        let len = header.len() + payload_len;
        if self.is_v6 {
            header[v6::LENGTH].copy_from_slice(&((len - v6::HEADER) as u16).to_be_bytes());
        } else {
            header[v4::LENGTH].copy_from_slice(&(len as u16).to_be_bytes());
            header[v4::CHECKSUM].fill(0);
            let checksum = Sum::default().with(header).field();
            header[v4::CHECKSUM].copy_from_slice(&checksum);
        }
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
