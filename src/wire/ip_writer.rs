//! Headers for packets that are made from a received one: a reply, a regrown or a reassembled packet.

use super::checksum::Sum;
use super::ip::{FRAGMENT_HEADER, Fragment, MAC_ADDRESSES, Packet, SCTP, v4, v6};
use super::plain_sctp::PlainSctp;
use super::sctp;

pub(super) const HOPS: u8 = 64;

/// The lengths of a packet's parts: enough to give it another payload.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    link: u32,
    header: u32,
    payload: u32,
    protocol_at: u32,
    labels: u8,
    protocol: u8,
    pub is_v6: bool,
}

impl Shape {
    pub fn of(packet: &Packet<'_>) -> Self {
        let Packet { link, header, payload, protocol_at, labels, protocol, is_v6, .. } = *packet;
        let [link, header, payload] = [link, header, payload].map(|part| part.len() as u32);
        Self { link, header, payload, protocol_at: protocol_at as u32, labels, protocol, is_v6 }
    }

    /// For a frame that is not a fragment.
    #[inline(always)]
    pub fn of_sctp(frame: &[u8]) -> Option<Self> {
        let Some(PlainSctp { chunks, .. }) = PlainSctp::parse(frame) else {
            return Self::of_any(frame);
        };
        Some(Self {
            link: (chunks.as_ptr().addr() - frame.as_ptr().addr() - sctp::HEADER - v4::HEADER)
                as u32,
            header: v4::HEADER as u32,
            payload: (sctp::HEADER + chunks.len()) as u32,
            protocol_at: v4::PROTOCOL as u32,
            protocol: SCTP,
            ..Self::default()
        })
    }

    #[cold]
    fn of_any(frame: &[u8]) -> Option<Self> {
        Packet::parse(frame).as_ref().map(Self::of)
    }

    /// The octets of the link's and the IP headers.
    #[inline(always)]
    pub fn headers(&self) -> usize {
        (self.link + self.header) as usize
    }

    #[inline(always)]
    pub fn payload(&self) -> usize {
        self.payload as usize
    }

    /// The most payload that one unfragmented packet like this holds under an MTU.
    #[inline(always)]
    pub fn room(&self, mtu: usize) -> usize {
        mtu.saturating_sub(self.header as usize + usize::from(self.labels))
    }

    /// The most payload that one datagram like this holds.
    #[inline(always)]
    pub fn datagram_room(&self) -> usize {
        usize::from(u16::MAX) + if self.is_v6 { v6::HEADER } else { 0 } - self.header as usize
    }

    /// The most payload that each fragment holds under an MTU.
    #[inline(always)]
    pub fn fragment_room(&self, mtu: usize) -> usize {
        self.room(mtu).saturating_sub(if self.is_v6 { 8 } else { 0 }) & !7
    }

    #[inline(always)]
    pub fn is_plain_v4(&self) -> bool {
        self.header as usize == v4::HEADER
    }

    /// Makes a copy of the headers into those of a fragment.
    #[inline(always)]
    pub fn allow_fragments(&self, headers: &mut Vec<u8>) {
        if self.is_v6 {
            headers[(self.link + self.protocol_at) as usize] = FRAGMENT_HEADER;
            headers.extend([self.protocol, 0, 0, 0, 0, 0, 0, 0]);
        }
    }

    /// Fits a copy of the headers to a payload. Fragments come in their order.
    #[inline(always)]
    pub fn fit(&self, payload_len: usize, fragment: Option<Fragment>, headers: &mut [u8]) {
        let header = &mut headers[self.link as usize..];
        match <&mut [u8; v4::HEADER]>::try_from(&mut *header) {
            Ok(header) => fit_v4(payload_len, fragment, header),
            Err(_) => self.fit_long(payload_len, fragment, header),
        }
    }

    #[inline(never)]
    fn fit_long(&self, payload_len: usize, fragment: Option<Fragment>, header: &mut [u8]) {
        if !self.is_v6 {
            if fragment.is_some_and(|fragment| fragment.offset > 0) {
                blank_uncopied_options(&mut header[v4::HEADER..]);
            }
            return fit_v4(payload_len, fragment, header);
        }
        if let Some(Fragment { id, offset, more }) = fragment {
            let own = &mut header[self.header as usize..];
            own[2..4].copy_from_slice(&(offset | u16::from(more)).to_be_bytes());
            own[4..8].copy_from_slice(&id.to_be_bytes());
        }
        seal(true, header, payload_len);
    }
}

/// An IPv4 header without options, for one fragment after another.
pub struct FragmentHeader {
    /// Its first eight octets, without the length and the fragment's place.
    first: u64,
    /// Of the others, without the checksum.
    others: Sum,
}

impl FragmentHeader {
    #[inline(always)]
    pub fn new(header: &[u8; v4::HEADER], id: u32) -> Self {
        let first = u64::from(u16::from_be_bytes([header[0], header[1]])) << 48
            | u64::from(id as u16) << 16;
        Self {
            first,
            others: Sum::default()
                .with(&header[v4::TTL..v4::CHECKSUM.start])
                .with(&header[v4::ADDRESSES]),
        }
    }

    #[inline(always)]
    pub fn fit(
        &self,
        payload_len: usize,
        offset: usize,
        more: bool,
        header: &mut [u8; v4::HEADER],
    ) {
        let place = (offset as u64 / 8) | u64::from(v4::MORE * u16::from(more));
        let first = (self.first | ((v4::HEADER + payload_len) as u64) << 32 | place).to_be_bytes();
        header[..8].copy_from_slice(&first);
        header[v4::CHECKSUM]
            .copy_from_slice(&self.others.with_word(u64::from_le_bytes(first)).field());
    }
}

#[inline(always)]
fn fit_v4(payload_len: usize, fragment: Option<Fragment>, header: &mut [u8]) {
    let place = match fragment {
        Some(Fragment { id, offset, more }) => {
            header[v4::ID].copy_from_slice(&(id as u16).to_be_bytes());
            (offset / 8) | (v4::MORE * u16::from(more))
        }
        None => u16::from(header[v4::FRAGMENT.start]) << 8 & v4::DONT_FRAGMENT,
    };
    header[v4::FRAGMENT].copy_from_slice(&place.to_be_bytes());
    seal(false, header, payload_len);
}

/// Writes the headers of the whole datagram that a fragment is of.
pub fn write_whole_headers(fragment: &Packet<'_>, payload_len: usize, out: &mut Vec<u8>) {
    out.clear();
    out.extend_from_slice(fragment.link);
    out.extend_from_slice(fragment.header);
    out[fragment.link.len() + fragment.protocol_at] = fragment.protocol;
    Shape::of(fragment).fit(payload_len, None, out);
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
    seal(packet.is_v6, header, payload_len);
}

/// Sets the length and the checksum.
#[inline(always)]
fn seal(is_v6: bool, header: &mut [u8], payload_len: usize) {
    let len = header.len() + payload_len;
    if is_v6 {
        header[v6::LENGTH].copy_from_slice(&((len - v6::HEADER) as u16).to_be_bytes());
    } else {
        header[v4::LENGTH].copy_from_slice(&(len as u16).to_be_bytes());
        header[v4::CHECKSUM].fill(0);
        let checksum = Sum::default().with(header).field();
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
