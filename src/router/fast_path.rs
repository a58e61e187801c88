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

/// By first octet, whether every IPv4 address that starts so may be forwarded.
static ORDINARY_V4: [bool; 256] = {
    let (mut table, mut octet) = ([false; 256], 1);
    while octet < 224 {
        table[octet] = octet != 127 && octet != 169;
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
fn run_length<B>(frames: &mut [B], step: impl Fn(&mut B) -> Option<()>) -> usize {
    let (fours, rest) = frames.as_chunks_mut::<4>();
    for (index, [a, b, c, d]) in fours.iter_mut().enumerate() {
        let Some(()) = step(a) else { return 4 * index };
        let Some(()) = step(b) else { return 4 * index + 1 };
        let Some(()) = step(c) else { return 4 * index + 2 };
        let Some(()) = step(d) else { return 4 * index + 3 };
    }
    4 * fours.len() + rest.iter_mut().map_while(step).count()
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
#[derive(Clone, Copy)]
pub struct Ingress {
    /// In the high 48 bits.
    mac: u64,
    is_tagged: bool,
    /// What follows the MAC addresses, up to the IP version, under [`Self::mask`].
    v4_start: u64,
    v6_start: u64,
    longest: usize,
    own_v4: [u32; 2],
    own_v6: [u128; 2],
}

impl Ingress {
    pub fn new(interfaces: &[Interface; 2], side: usize) -> Self {
        let (here, there) = (&interfaces[side], &interfaces[1 - side]);
        let start = |family: usize, [high, low]: [u8; 2], version: u8| {
            let untagged = u64::from_le_bytes([high, low, version, 0, 0, 0, 0, 0]);
            let tag = u32::from_le_bytes(at(&here.header(here.mac), ETHER_TYPE));
            let start = here.vlan.map_or(untagged, |_| untagged << 32 | u64::from(tag));
            // No masked word is all ones.
            here.subnets[family].map_or(u64::MAX, |_| start)
        };
        Self {
            mac: u64::from_le_bytes(at(&here.header(here.mac), 0)) << 16,
            is_tagged: here.vlan.is_some(),
            v4_start: start(0, IPV4, 0x45),
            v6_start: start(1, IPV6, 0x60),
            longest: ETHERNET + here.tag_len() + there.mtu,
            own_v4: [here, there].map(|side| v4_subnet(side).unwrap_or_default()[0]),
            own_v6: [here, there].map(|side| v6_subnet(side).unwrap_or_default()[0]),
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
        if self.is_tagged { self.take_run::<TAG>(frames) } else { self.take_run::<0>(frames) }
    }

    #[inline(never)]
    fn take_run<const TAG_LEN: usize>(self, frames: &mut [impl Buffer]) -> usize {
        run_length(
            frames,
            #[inline(always)]
            |frame| {
                self.take_one::<TAG_LEN>(frame.octets())?;
                if TAG_LEN > 0 {
                    // The EtherType is then in its place, and nothing reads what comes before.
                    frame.shrink_front(TAG_LEN);
                }
                Some(())
            },
        )
    }

    #[inline(always)]
    fn take_one<const TAG_LEN: usize>(&self, frame: &mut [u8]) -> Option<()> {
        let ip = ETHERNET + TAG_LEN;
        if frame.len() < ip + v4::HEADER
            || frame.len() > self.longest
            || u64::from_le_bytes(at(frame, 0)) << 16 != self.mac
        {
            return None;
        }
        let start = u64::from_le_bytes(at(frame, ETHER_TYPE));
        if start & Self::mask(TAG_LEN, 0xff) == self.v4_start {
            let header = &mut frame[ip..ip + v4::HEADER];
            let destination = u32::from_ne_bytes(at(header, v4::DESTINATION));
            let is_ordinary = ORDINARY_V4[usize::from(header[v4::SOURCE])]
                & ORDINARY_V4[usize::from(header[v4::DESTINATION])]
                && destination != self.own_v4[0]
                && destination != self.own_v4[1];
            // The TTL, the protocol and the checksum. One that would wrap takes the slow path.
            let word = u32::from_le_bytes(at(header, v4::TTL));
            (is_ordinary && word as u8 > LOW_HOP_LIMIT && word < 0xfffe_0000).then_some(())?;
            header[v4::TTL..][..4].copy_from_slice(&(word + 0x1_0000 - 1).to_le_bytes());
            return Some(());
        }
        let header = frame.get_mut(ip..ip + v6::HEADER)?;
        let is_ordinary = start & Self::mask(TAG_LEN, 0xf0) == self.v6_start
            && header[v6::HOP_LIMIT] > LOW_HOP_LIMIT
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
        if self.is_tagged { self.address_run::<TAG>(frames) } else { self.address_run::<0>(frames) }
    }

    #[inline(never)]
    fn address_run<const TAG_LEN: usize>(self, frames: &mut [impl Buffer]) -> usize {
        run_length(
            frames,
            #[inline(always)]
            |frame| self.address_one::<TAG_LEN>(frame),
        )
    }

    #[inline(always)]
    fn address_one<const TAG_LEN: usize>(&self, frame: &mut impl Buffer) -> Option<()> {
        let octets = frame.octets();
        let fixed = octets.first_chunk::<{ ETHERNET + v4::HEADER }>()?;
        if fixed[ETHER_TYPE] == IPV4[0] {
            let destination = u32::from_ne_bytes(at(fixed, ETHERNET + v4::DESTINATION));
            (destination & self.slow_v4[1] != self.slow_v4[0]).then_some(())?;
            return put_header::<TAG_LEN>(frame, &self.headers[0]);
        }
        let fixed = octets.first_chunk::<{ ETHERNET + v6::HEADER }>()?;
        let destination = u128::from_ne_bytes(at(fixed, ETHERNET + v6::DESTINATION));
        (destination & self.slow_v6[1] != self.slow_v6[0]).then_some(())?;
        put_header::<TAG_LEN>(frame, &self.headers[1])
    }
}

/// Replaces what precedes the EtherType of an untagged frame. None if there is no room for the tag.
#[inline(always)]
pub fn put_header<const TAG_LEN: usize>(
    frame: &mut impl Buffer,
    header: &[u8; ETHER_TYPE + TAG],
) -> Option<()> {
    (TAG_LEN == 0 || frame.grow_front(TAG_LEN)).then_some(())?;
    frame
        .octets()
        .get_mut(..ETHER_TYPE + TAG_LEN)?
        .copy_from_slice(&header[..ETHER_TYPE + TAG_LEN]);
    Some(())
}
