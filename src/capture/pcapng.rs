//! pcapng: sections, each with its own byte order and interfaces.

use super::error::Damage;
use super::input::{Input, Order};
use super::link_type::LinkType;
use super::record::{Packet, Step};

/// The type of a section header, which reads the same in both byte orders.
pub(super) const MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
/// Journal entries, system calls and custom blocks, which Wireshark numbers as frames.
const NUMBERED: [u32; 6] = [9, 0x204, 0x216, 0x221, 0xbad, 0x4000_0bad];

const IF_TSRESOL: u16 = 9;
const IF_TSOFFSET: u16 = 14;

/// A block's type and length, before its body.
const HEAD: usize = 8;
/// The length again, after the body.
const TAIL: usize = 4;
const MAX_BLOCK: usize = 16 << 20;
const NANOSECONDS: u64 = 1_000_000_000;

#[derive(Clone)]
struct Interface {
    link: LinkType,
    snap_length: u32,
    ticks_a_second: u64,
    offset_seconds: i64,
}

impl Interface {
    fn parse(order: Order, body: &[u8]) -> Result<Self, Damage> {
        let mut interface = Self {
            link: LinkType(order.u16(body, 0)?),
            snap_length: order.u32(body, 4)?,
            ticks_a_second: 1_000_000,
            offset_seconds: 0,
        };
        let mut at = 8;
        while let (Ok(code @ 1..), Ok(length)) = (order.u16(body, at), order.u16(body, at + 2)) {
            let length = usize::from(length);
            match (code, body.get(at + 4..at + 4 + length)) {
                (IF_TSRESOL, Some(&[resolution])) => {
                    let base: u64 = if resolution & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_a_second = base.saturating_pow((resolution & 0x7f).into());
                }
                (IF_TSOFFSET, Some(value)) => {
                    interface.offset_seconds = order.i64(value, 0).unwrap_or(0);
                }
                _ => {}
            }
            at += 4 + length.next_multiple_of(4);
        }
        Ok(interface)
    }

    #[inline]
    fn time(&self, ticks: u64) -> u64 {
        let time = match self.ticks_a_second {
            1_000_000 => i128::from(ticks) * 1000,
            NANOSECONDS => ticks.into(),
            rate => i128::from(ticks) * i128::from(NANOSECONDS) / i128::from(rate),
        };
        let offset = i128::from(self.offset_seconds) * i128::from(NANOSECONDS);
        (time + offset).clamp(0, i64::MAX.into()) as u64
    }
}

#[derive(Clone, Default)]
pub(super) struct Section {
    order: Order,
    interfaces: Vec<Interface>,
    /// A simple packet has no time, and takes that of the packet before it.
    time: u64,
}

impl Section {
    #[inline]
    pub fn step(&mut self, input: &mut Input) -> Result<Step, Damage> {
        if input.peek(1)?.is_empty() {
            return Ok(Step::End);
        }
        let head = input.need(HEAD + TAIL)?;
        if head.starts_with(&MAGIC) {
            self.order = match head[HEAD..] {
                [0x4d, 0x3c, 0x2b, 0x1a] => Order::Little,
                [0x1a, 0x2b, 0x3c, 0x4d] => Order::Big,
                _ => return Err(Damage::Malformed("a section has no byte-order mark")),
            };
            self.interfaces.clear();
        }
        let order = self.order;
        let kind = order.u32(head, 0)?;
        let claimed = order.u32(head, 4)?;
        if !(HEAD + TAIL..=MAX_BLOCK).contains(&(claimed as usize)) {
            return Err(Damage::Length(claimed));
        }
        // Some writers leave the padding out of the length.
        let length = (claimed as usize).next_multiple_of(4);
        let place = input.take(length)?;
        let block = input.at(place.clone());
        if (order.u32(block, length - TAIL)? as usize).next_multiple_of(4) != length {
            return Err(Damage::Malformed("a block's two lengths differ"));
        }
        let body = &block[HEAD..length - TAIL];
        match kind {
            ENHANCED_PACKET | OBSOLETE_PACKET | SIMPLE_PACKET => {
                self.packet(kind, body, place.start + HEAD).map(Step::Packet)
            }
            INTERFACE => {
                self.interfaces.push(Interface::parse(order, body)?);
                Ok(Step::Metadata)
            }
            _ if NUMBERED.contains(&kind) => Ok(Step::Numbered),
            _ => Ok(Step::Metadata),
        }
    }

    #[inline]
    fn packet(&mut self, kind: u32, body: &[u8], body_at: usize) -> Result<Packet, Damage> {
        let order = self.order;
        let id = match kind {
            ENHANCED_PACKET => order.u32(body, 0)?,
            OBSOLETE_PACKET => order.u16(body, 0)?.into(),
            _ => 0,
        };
        let interface = self.interfaces.get(id as usize);
        let interface = interface.ok_or(Damage::Interface(id))?;
        let (start, captured, wire_length) = if kind == SIMPLE_PACKET {
            let wire_length = order.u32(body, 0)?;
            let captured = match interface.snap_length {
                0 => wire_length,
                limit => wire_length.min(limit),
            };
            (4, captured, wire_length)
        } else {
            let ticks = u64::from(order.u32(body, 4)?) << 32 | u64::from(order.u32(body, 8)?);
            self.time = interface.time(ticks);
            (20, order.u32(body, 12)?, order.u32(body, 16)?)
        };
        let end = start + captured as usize;
        if end > body.len() {
            return Err(Damage::Length(captured));
        }
        Ok(Packet {
            link: interface.link,
            time: self.time,
            place: body_at + start..body_at + end,
            wire_length,
        })
    }
}
