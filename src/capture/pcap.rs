//! Classic pcap, in both byte orders and with each of its magic numbers.

use super::error::Damage;
use super::input::{Input, Order};
use super::link_type::LinkType;
use super::record::{Packet, Step};

pub(super) const MICROSECONDS: u32 = 0xa1b2_c3d4;
const NANOSECONDS: u32 = 0xa1b2_3c4d;
const MODIFIED_TCPDUMP: u32 = 0xa1b2_cd34;
const IXIA_HARDWARE: u32 = 0x1c00_01ac;
const IXIA_SOFTWARE: u32 = 0x1c00_01ab;

const SECOND: u64 = 1_000_000_000;

/// The longest packet that libpcap and Wireshark accept. Files often understate their own limit.
pub(super) const MAX_PACKET: u32 = 262_144;

/// What a magic number says about a file.
#[derive(Clone, Copy)]
pub(super) struct Flavour {
    order: Order,
    nanoseconds_a_tick: u64,
    file_header: usize,
    record_header: usize,
}

impl Flavour {
    pub fn of(start: &[u8]) -> Option<Self> {
        [Order::Little, Order::Big].into_iter().find_map(|order| {
            let (nanoseconds_a_tick, file_header, record_header) = match order.u32(start, 0).ok()? {
                MICROSECONDS => (1000, 24, 16),
                NANOSECONDS => (1, 24, 16),
                MODIFIED_TCPDUMP => (1000, 24, 24),
                IXIA_HARDWARE => (1, 28, 16),
                IXIA_SOFTWARE => (1000, 28, 16),
                _ => return None,
            };
            Some(Self { order, nanoseconds_a_tick, file_header, record_header })
        })
    }
}

#[derive(Clone)]
pub(super) struct Header {
    flavour: Flavour,
    link: LinkType,
}

impl Header {
    pub fn read(flavour: Flavour, input: &mut Input) -> Result<Self, Damage> {
        let place = input.take(flavour.file_header)?;
        // The field's upper half describes the frame check sequence.
        let link = LinkType(flavour.order.u32(input.at(place), 20)? as u16);
        Ok(Self { flavour, link })
    }

    /// The short way through a little-endian file of whole Ethernet frames. It offers each buffered
    /// frame and its time until `take` declines one, and gives the number taken.
    #[inline(always)]
    pub fn take_while(&self, input: &mut Input, mut take: impl FnMut(u64, &[u8]) -> bool) -> usize {
        let Flavour { order: Order::Little, record_header: 16, nanoseconds_a_tick, .. } =
            self.flavour
        else {
            return 0;
        };
        if self.link != LinkType::ETHERNET {
            return 0;
        }
        let (mut rest, mut count) = (input.buffered(), 0);
        while let Some((header, after)) = rest.split_first_chunk::<16>() {
            let field = |index: usize| u64::from(u32::from_le_bytes(header.as_chunks().0[index]));
            let Some((frame, after)) = after.split_at_checked(field(2) as usize) else { break };
            if field(2) < field(3)
                || !take(field(0) * SECOND + field(1) * nanoseconds_a_tick, frame)
            {
                break;
            }
            (rest, count) = (after, count + 1);
        }
        input.skip(input.buffered().len() - rest.len());
        count
    }

    #[inline]
    pub fn step(&self, input: &mut Input) -> Result<Step, Damage> {
        let Flavour { order, nanoseconds_a_tick, record_header, .. } = self.flavour;
        if input.peek(1)?.is_empty() {
            return Ok(Step::End);
        }
        let header = input.need(record_header)?;
        let time = u64::from(order.u32(header, 0)?) * SECOND
            + u64::from(order.u32(header, 4)?) * nanoseconds_a_tick;
        let captured = order.u32(header, 8)?;
        let wire_length = order.u32(header, 12)?;
        if captured > MAX_PACKET {
            return Err(Damage::Length(captured));
        }
        let record = input.take(record_header + captured as usize)?;
        Ok(Step::Packet(Packet {
            link: self.link,
            time,
            place: record.start + record_header..record.end,
            wire_length,
        }))
    }
}
