//! Ethernet, IPv4 and UDP headers, in the one layout that the generator uses.

use super::Side;
use std::ops::Range;

pub const IP: usize = 14;
pub const TOTAL_LENGTH: usize = 16;
pub const IDENTIFICATION: usize = 18;
pub const FRAGMENT: usize = 20;
pub const PROTOCOL: usize = 23;
pub const IP_CHECKSUM: usize = 24;
pub const ADDRESSES: Range<usize> = 26..34;
/// Where UDP or SCTP starts.
pub const TRANSPORT: usize = 34;
pub const UDP_CHECKSUM: usize = 40;
pub const UDP_PAYLOAD: usize = 42;
pub const MIN_FRAME: usize = 60;
pub const UDP: u8 = 17;
pub const SCTP: u8 = 132;

/// RFC 2544 C.2.2 sets 198.18.0.0/15 aside for benchmarks. The core has its first half.
pub const fn core_address(host: u8) -> [u8; 4] {
    site_address(0, host)
}

pub const fn site_address(site: u8, host: u8) -> [u8; 4] {
    [198, 18, site, host]
}

pub const fn ran_address(node: u16) -> [u8; 4] {
    let [high, low] = (node + 1).to_be_bytes();
    [198, 19, high, low]
}

/// Where the RAN node's address is in a frame that `from` sent.
pub const fn ran_address_at(from: Side) -> usize {
    ADDRESSES.start + 4 * from as usize
}

/// The site of the core node at either end of a frame that [`is_ours`].
#[inline(always)]
pub fn site(frame: &[u8]) -> u8 {
    frame[ran_address_at(sender(frame).other()) + 2]
}

/// Whether this is IPv4 from the generator's networks, and long enough for any fixed offset.
#[inline(always)]
pub fn is_ours(frame: &[u8]) -> bool {
    frame.len() > TRANSPORT
        && frame[12..15] == [8, 0, 0x45]
        && u16_at(frame, ADDRESSES.start) | 1 == 0xc613
}

/// The side that sent a frame that [`is_ours`].
#[inline(always)]
pub fn sender(frame: &[u8]) -> Side {
    if frame[ADDRESSES.start + 1] == 19 { Side::Ran } else { Side::Core }
}

#[inline(always)]
pub fn u16_at(octets: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(array_at(octets, at))
}

#[inline(always)]
pub fn u32_at(octets: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(array_at(octets, at))
}

/// Zeros if the octets are too few, which no check takes for a right value.
#[inline(always)]
pub fn array_at<const N: usize>(octets: &[u8], at: usize) -> [u8; N] {
    octets.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

#[inline(always)]
pub fn put<const N: usize>(octets: &mut [u8], at: usize, value: [u8; N]) {
    octets[at..at + N].copy_from_slice(&value);
}

/// What `octets` add to a checksum when they start at offset `at` (RFC 1071).
#[inline(always)]
pub fn sum(at: usize, octets: &[u8]) -> u32 {
    let weigh = |(index, &octet): (usize, &u8)| u32::from(octet) << (8 * ((at + index + 1) % 2));
    octets.iter().enumerate().map(weigh).sum()
}

/// The checksum field for this sum. It is never zero, which UDP reads as absent.
#[inline(always)]
pub fn checksum(sum: u32) -> [u8; 2] {
    (0xffff - (sum % 0xffff) as u16).to_be_bytes()
}

/// The Ethernet and IP headers of a packet between a RAN node and a core node.
pub fn headers(from: Side, ran: [u8; 4], core: [u8; 4], protocol: u8, payload: usize) -> Vec<u8> {
    let mac = |side: Side| [2, 0, 0, 0, 0, 1 + side as u8];
    let addresses = if from == Side::Ran { [ran, core] } else { [core, ran] };
    let length = ((TRANSPORT - IP + payload) as u16).to_be_bytes();
    let dont_fragment = [0, 0, 0x40, 0];
    let mut frame = [
        &mac(from.other())[..],
        &mac(from),
        &[8, 0, 0x45, 0],
        &length,
        &dont_fragment,
        &[64, protocol, 0, 0],
        addresses.as_flattened(),
    ]
    .concat();
    let field = checksum(sum(IP, &frame[IP..]));
    put(&mut frame, IP_CHECKSUM, field);
    frame
}

/// A whole frame of UDP from and to `port`.
pub fn udp_frame(from: Side, ran: [u8; 4], core: [u8; 4], port: u16, payload: &[u8]) -> Vec<u8> {
    let length = 8 + payload.len();
    let mut frame = headers(from, ran, core, UDP, length);
    frame.extend([port, port, length as u16, 0].map(u16::to_be_bytes).as_flattened());
    frame.extend(payload);
    let field = checksum(udp_sum(&frame));
    put(&mut frame, UDP_CHECKSUM, field);
    frame.resize(frame.len().max(MIN_FRAME), 0);
    frame
}

/// The frame without its padding, if it is as long as its IP header says.
#[inline(always)]
pub fn unpadded(frame: &[u8]) -> Option<&[u8]> {
    frame
        .get(..IP + usize::from(u16_at(frame, TOTAL_LENGTH)))
        .filter(|frame| frame.len() >= TRANSPORT)
}

fn udp_sum(frame: &[u8]) -> u32 {
    u32::from(UDP) + (frame.len() - TRANSPORT) as u32 + sum(0, &frame[ADDRESSES.start..])
}

#[inline(always)]
pub fn header_is_intact(frame: &[u8]) -> bool {
    let words = frame[IP..TRANSPORT].as_chunks().0.iter();
    words.map(|&word| u64::from(u32::from_le_bytes(word))).sum::<u64>().is_multiple_of(0xffff)
}

/// Whether the IP and UDP checksums are right.
pub fn udp_is_intact(frame: &[u8]) -> bool {
    unpadded(frame)
        .is_some_and(|frame| header_is_intact(frame) && udp_sum(frame).is_multiple_of(0xffff))
}

/// Writes fields that were zero in a frame of UDP, and keeps its checksum right.
pub struct Patch<'a> {
    frame: &'a mut [u8],
    sum: u32,
}

impl<'a> Patch<'a> {
    /// `blank` is the checksum that the frame has with those fields zero.
    #[inline(always)]
    pub fn new(frame: &'a mut [u8], blank: u16) -> Self {
        Self { frame, sum: (!blank).into() }
    }

    #[inline(always)]
    pub fn set<const N: usize>(mut self, at: usize, value: [u8; N]) -> Self {
        put(self.frame, at, value);
        self.sum += sum(at, &value);
        self
    }

    #[inline(always)]
    pub fn finish(self) {
        put(self.frame, UDP_CHECKSUM, checksum(self.sum));
    }
}
