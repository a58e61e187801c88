//! Ordinary packets in transit, with all that they are compared to laid out in advance.
//!
//! The IPv4 checksum is updated and not verified: one that
//! came wrong leaves wrong, and the engine learns nothing from such a packet.

use super::buffer::Buffer;
use super::interface::{ETHER_TYPE, ETHERNET, IPV4, IPV6, Interface, Mac, TAG};
use ipnet::IpNet;

/// At or below this hop limit a packet takes the slow path, which looks for loops.
pub const LOW_HOP_LIMIT: u8 = 8;

mod v4 {
    pub const TTL: usize = 8;
    pub const CHECKSUM: usize = 10;
    pub const SOURCE: usize = 12;
    pub const DESTINATION: usize = 16;
    pub const HEADER: usize = 20;
}

mod v6 {
    pub const HOP_LIMIT: usize = 7;
    pub const SOURCE: usize = 8;
    pub const DESTINATION: usize = 24;
    pub const HEADER: usize = 40;
}

/// By an IPv4 address's first octet, the TTL at or below which its packets take the slow path. That
/// is any TTL, unless every address that starts so may be forwarded.
const SLOW_TTLS: [u8; 256] = {
    let (mut table, mut octet) = ([u8::MAX; 256], 1);
    while octet < 224 {
        if octet != 127 && octet != 169 {
            table[octet] = LOW_HOP_LIMIT;
        }
        octet += 1;
    }
    table
};

#[inline(always)]
fn is_ordinary_v6(first_octet: u8) -> bool {
    (1..0xfe).contains(&first_octet)
}

#[inline(always)]
fn at<const N: usize>(octets: &[u8], offset: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&octets[offset..offset + N]);
    array
}

/// The number of frames at the front for which `step` succeeds. The loop is unrolled.
#[inline(always)]
fn run_length<B>(frames: &mut [B], step: impl Fn(&mut B) -> bool) -> usize {
    let (fours, rest) = frames.as_chunks_mut::<4>();
    for (index, [a, b, c, d]) in fours.iter_mut().enumerate() {
        let true = step(a) else { return 4 * index };
        let true = step(b) else { return 4 * index + 1 };
        let true = step(c) else { return 4 * index + 2 };
        let true = step(d) else { return 4 * index + 3 };
    }
    4 * fours.len() + rest.iter_mut().map(step).take_while(|&is_done| is_done).count()
}

/// RFC 1624. `header` is an IPv4 header whose TTL is not zero.
#[inline(always)]
pub fn lower_ttl(header: &mut [u8]) {
    header[v4::TTL] -= 1;
    // The TTL is the low octet of a little-endian word.
    let sum = u16::from_le_bytes(at(header, v4::CHECKSUM));
    let sum = sum.wrapping_add(1 + u16::from(sum >= 0xfffe));
    header[v4::CHECKSUM..][..2].copy_from_slice(&sum.to_le_bytes());
}

/// The address and the mask of a subnet, each as its octets lie in a packet.
fn v4_subnet(interface: &Interface) -> Option<[u32; 2]> {
    let IpNet::V4(own) = interface.subnets[0]?.own else { return None };
    Some([own.addr(), own.netmask()].map(|address| u32::from_ne_bytes(address.octets())))
}

fn v6_subnet(interface: &Interface) -> Option<[u128; 2]> {
    let IpNet::V6(own) = interface.subnets[1]?.own else { return None };
    Some([own.addr(), own.netmask()].map(|address| u128::from_ne_bytes(address.octets())))
}

/// Recognises the packets that arrive on one side and only need their hop limit lowered.
pub struct Ingress {
    /// In the high 48 bits.
    mac: u64,
    is_tagged: bool,
    /// What follows the MAC addresses, up to the IP version, and the bits of it that count.
    v4_start: [u64; 2],
    v6_start: [u64; 2],
    longest: usize,
    own_v4: [u32; 2],
    own_v6: [u128; 2],
    /// [`SLOW_TTLS`], where the loop needs no other register to reach it.
    slow_ttls: [u8; 256],
}

impl Ingress {
    pub fn new(interfaces: &[Interface; 2], side: usize) -> Self {
        let (here, there) = (&interfaces[side], &interfaces[1 - side]);
        let start = |family: usize, [high, low]: [u8; 2], [version, version_mask]: [u8; 2]| {
            let untagged = u64::from_le_bytes([high, low, version, 0, 0, 0, 0, 0]);
            let tag = u32::from_le_bytes(at(&here.header(here.mac), ETHER_TYPE));
            let start = here.vlan.map_or(untagged, |_| untagged << 32 | u64::from(tag));
            // No masked word is all ones.
            [
                here.subnets[family].map_or(u64::MAX, |_| start),
                Self::mask(here.tag_len(), version_mask),
            ]
        };
        Self {
            mac: u64::from_le_bytes(at(&here.header(here.mac), 0)) << 16,
            is_tagged: here.vlan.is_some(),
            v4_start: start(0, IPV4, [0x45, 0xff]),
            v6_start: start(1, IPV6, [0x60, 0xf0]),
            longest: ETHERNET + here.tag_len() + there.mtu,
            own_v4: [here, there].map(|side| v4_subnet(side).unwrap_or_default()[0]),
            own_v6: [here, there].map(|side| v6_subnet(side).unwrap_or_default()[0]),
            slow_ttls: SLOW_TTLS,
        }
    }

    /// Leaves out a tag's priority, and of the IP header all but these bits of its first octet.
    const fn mask(tag_len: usize, version: u8) -> u64 {
        let untagged = u64::from_le_bytes([0xff, 0xff, version, 0, 0, 0, 0, 0]);
        if tag_len == 0 { untagged } else { untagged << 32 | 0xff0f_ffff }
    }

    /// Takes the ordinary packets at the front, and gives their number.
    #[inline]
    pub fn take(&self, frames: &mut [impl Buffer]) -> usize {
        if self.is_tagged { self.take_runs::<TAG>(frames) } else { self.take_runs::<0>(frames) }
    }

    /// A loop for IPv4 alone is shorter, so it goes as far as it can.
    #[inline(always)]
    fn take_runs<const TAG_LEN: usize>(&self, frames: &mut [impl Buffer]) -> usize {
        match self.take_run::<TAG_LEN, false>(frames) {
            all if all == frames.len() => all,
            some => some + self.take_run::<TAG_LEN, true>(&mut frames[some..]),
        }
    }

    #[inline(never)]
    fn take_run<const TAG_LEN: usize, const WITH_V6: bool>(
        &self,
        frames: &mut [impl Buffer],
    ) -> usize {
        run_length(
            frames,
            #[inline(always)]
            |frame| {
                // The EtherType is then in its place, and nothing reads what comes before.
                frame.shrink_front_if(
                    TAG_LEN,
                    #[inline(always)]
                    |octets| self.take_one::<TAG_LEN, WITH_V6>(octets).is_some(),
                )
            },
        )
    }

    #[inline(always)]
    fn take_one<const TAG_LEN: usize, const WITH_V6: bool>(&self, frame: &mut [u8]) -> Option<()> {
        let ip = ETHERNET + TAG_LEN;
        if frame.len() < ip + v4::HEADER
            || frame.len() > self.longest
            || u64::from_le_bytes(at(frame, 0)) << 16 != self.mac
        {
            return None;
        }
        let starts = |frame: &[u8], [start, mask]: [u64; 2]| {
            u64::from_le_bytes(at(frame, ETHER_TYPE)) & mask == start
        };
        if starts(frame, self.v4_start) {
            let header = &mut frame[ip..ip + v4::HEADER];
            let destination = u32::from_ne_bytes(at(header, v4::DESTINATION));
            let slow_ttl = |address: usize| self.slow_ttls[usize::from(header[address])];
            let is_ordinary = header[v4::TTL] > slow_ttl(v4::SOURCE) | slow_ttl(v4::DESTINATION)
                && destination != self.own_v4[0]
                && destination != self.own_v4[1]
                // A checksum that would wrap takes the slow path.
                && u16::from_le_bytes(at(header, v4::CHECKSUM)) < 0xfffe;
            is_ordinary.then_some(())?;
            // The TTL, the protocol and the checksum.
            let word = u32::from_le_bytes(at(header, v4::TTL));
            header[v4::TTL..][..4].copy_from_slice(&(word + 0xffff).to_le_bytes());
            return Some(());
        }
        (WITH_V6 && starts(frame, self.v6_start)).then_some(())?;
        let header = frame.get_mut(ip..ip + v6::HEADER)?;
        let is_ordinary = header[v6::HOP_LIMIT] > LOW_HOP_LIMIT
            && is_ordinary_v6(header[v6::SOURCE])
            && is_ordinary_v6(header[v6::DESTINATION])
            && !self.own_v6.contains(&u128::from_ne_bytes(at(header, v6::DESTINATION)));
        is_ordinary.then(|| header[v6::HOP_LIMIT] -= 1)
    }
}

/// Addresses the packets that leave one side by way of a gateway whose MAC address is known.
#[derive(Clone, Copy)]
pub struct Egress {
    is_tagged: bool,
    /// The network and the mask of what takes the slow path: everything, until the gateway is known.
    slow_v4: [u32; 2],
    slow_v6: [u128; 2],
    /// By family.
    headers: [[u8; ETHER_TYPE + TAG]; 2],
}

impl Egress {
    pub fn new(interface: &Interface, gateways: [Option<Mac>; 2]) -> Self {
        let [v4, v4_mask] = gateways[0].and(v4_subnet(interface)).unwrap_or_default();
        let [v6, v6_mask] = gateways[1].and(v6_subnet(interface)).unwrap_or_default();
        Self {
            is_tagged: interface.vlan.is_some(),
            slow_v4: [v4 & v4_mask, v4_mask],
            slow_v6: [v6 & v6_mask, v6_mask],
            headers: gateways.map(|mac| interface.header(mac.unwrap_or_default())),
        }
    }

    /// Addresses such packets at the front, and gives their number.
    #[inline]
    pub fn address(&self, frames: &mut [impl Buffer]) -> usize {
        if self.is_tagged {
            self.address_runs::<TAG>(frames)
        } else {
            self.address_runs::<0>(frames)
        }
    }

    /// As [`Ingress::take_runs`].
    #[inline(always)]
    fn address_runs<const TAG_LEN: usize>(&self, frames: &mut [impl Buffer]) -> usize {
        match self.address_run::<TAG_LEN, false>(frames) {
            all if all == frames.len() => all,
            some => some + self.address_run::<TAG_LEN, true>(&mut frames[some..]),
        }
    }

    #[inline(never)]
    fn address_run<const TAG_LEN: usize, const WITH_V6: bool>(
        &self,
        frames: &mut [impl Buffer],
    ) -> usize {
        run_length(
            frames,
            #[inline(always)]
            |frame| {
                frame.grow_front_if(
                    TAG_LEN,
                    #[inline(always)]
                    |octets| self.address_one::<TAG_LEN, WITH_V6>(octets).is_some(),
                )
            },
        )
    }

    /// The frame has room for its tag.
    #[inline(always)]
    fn address_one<const TAG_LEN: usize, const WITH_V6: bool>(
        &self,
        frame: &mut [u8],
    ) -> Option<()> {
        let (link, ip) = (ETHER_TYPE + TAG_LEN, ETHERNET + TAG_LEN);
        if frame.len() < ip + v4::HEADER {
            return None;
        } else if frame[link] == IPV4[0] {
            let destination = u32::from_ne_bytes(at(frame, ip + v4::DESTINATION));
            return (destination & self.slow_v4[1] != self.slow_v4[0])
                .then(|| frame[..link].copy_from_slice(&self.headers[0][..link]));
        }
        let header = frame.get(ip..ip + v6::HEADER).filter(|_| WITH_V6)?;
        let destination = u128::from_ne_bytes(at(header, v6::DESTINATION));
        (destination & self.slow_v6[1] != self.slow_v6[0])
            .then(|| frame[..link].copy_from_slice(&self.headers[1][..link]))
    }
}
