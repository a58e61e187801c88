//! Both ends of every association (RFC 9260): makes packets, acknowledges them, and checks each one
//! that comes out of the appliance against the one that went in.

use super::model::{Model, Node};
use super::per::{HEADROOM, Writer, octets};
use super::procedure::Message;
use crate::load::ip::{self, TRANSPORT, array_at, u16_at, u32_at};
use crate::load::{FrameKind, Side, Sink, System, Tally};
use crate::memory::sctp_checksum;
use std::collections::VecDeque;

const COMMON_HEADER: usize = 12;
const HEADERS: usize = TRANSPORT + COMMON_HEADER;
const CHECKSUM: usize = 8;
const SACK: usize = 16;
const DATA_HEADER: usize = 16;
/// The chunks that fit an MTU of 1,500, and the user data that does.
const ROOM: usize = 1500 - (HEADERS - ip::IP);
const PIECE: usize = ROOM - DATA_HEADER;
/// What Linux advertises with its default buffers.
const RECEIVE_WINDOW: u32 = 106_496;
const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;
const NONE: u32 = u32::MAX;

/// One end of an association.
#[derive(Clone, Copy)]
struct Endpoint {
    /// The tag that it expects in what it receives.
    tag: u32,
    next_tsn: u32,
    /// For stream 0, and for the UE-associated stream.
    next_sequence: [u16; 2],
    received_tsn: u32,
    /// Whether it holds back the SACK for a packet.
    owes_sack: bool,
    /// The list of its packets that are in the appliance.
    oldest: u32,
    newest: u32,
}

/// A packet that is in the appliance.
#[derive(Clone, Copy)]
struct Sent {
    next: u32,
    checksum: u32,
    len: u16,
    sack: Option<[u8; SACK]>,
    data_header: Option<[u8; DATA_HEADER]>,
    /// The call that waits for it, if it ends a message.
    call: Option<u32>,
}

/// A message that has come through.
pub(super) struct Arrival<'a> {
    pub call: u32,
    /// The message, if its packet was rewritten. All else in the packet was right.
    pub rewritten: Option<&'a [u8]>,
}

pub(super) struct Associations {
    /// For each node, the RAN's end and the core's.
    endpoints: Vec<[Endpoint; 2]>,
    /// For each system and sender, with a node id and a length of zero.
    headers: [[[u8; HEADERS]; 2]; 2],
    sent: Vec<Sent>,
    free: Vec<u32>,
    /// SACKs that are to leave alone.
    sacks: VecDeque<(Node, Side, [u8; SACK])>,
    /// The datagrams of which only some IP fragments have come, each with its node and id.
    partial: Vec<(Node, u16, Vec<u8>)>,
    spare: Vec<Vec<u8>>,
    reassembled: Vec<u8>,
}

fn sack(tsn: u32, window: u32) -> [u8; SACK] {
    (0x0300_0010 << 96 | u128::from(tsn) << 64 | u128::from(window) << 32).to_be_bytes()
}

#[inline(always)]
fn checksum(packet: &[u8]) -> u32 {
    sctp_checksum(array_at(packet, 0), &packet[COMMON_HEADER..])
}

impl Associations {
    pub fn new(model: &Model, random: &mut fastrand::Rng) -> Self {
        let association = |_| {
            let tsns = [random.u32(..), random.u32(..)];
            [0, 1].map(|side| Endpoint {
                tag: random.u32(1..),
                next_tsn: tsns[side],
                next_sequence: [0; 2],
                received_tsn: tsns[1 - side].wrapping_sub(1),
                owes_sack: false,
                oldest: NONE,
                newest: NONE,
            })
        };
        let headers = [(2, 36_412_u16), (3, 38_412)].map(|(host, port)| {
            [Side::Ran, Side::Core].map(|from| {
                let mut frame = ip::headers(
                    from,
                    [198, 19, 0, 0],
                    ip::site_address(model.site, host),
                    ip::SCTP,
                    0,
                );
                frame.extend([port, port, 0, 0, 0, 0].map(u16::to_be_bytes).as_flattened());
                array_at(&frame, 0)
            })
        });
        Self {
            endpoints: (0..2 * model.nodes_in_system()).map(association).collect(),
            headers,
            sent: Vec::new(),
            free: Vec::new(),
            sacks: VecDeque::new(),
            partial: Vec::new(),
            spare: Vec::new(),
            reassembled: Vec::new(),
        }
    }

    pub fn count(&self) -> u16 {
        self.endpoints.len() as u16
    }

    /// The packets that are in the appliance.
    #[inline(always)]
    pub fn in_flight(&self) -> usize {
        self.sent.len() - self.free.len()
    }

    #[inline(always)]
    pub fn sacks_due(&self) -> usize {
        self.sacks.len()
    }

    /// RFC 9260 6.2: the delayed acknowledgement timer of both ends runs out.
    #[inline]
    pub fn expire_timers(&mut self, node: Node) {
        let ends = &mut self.endpoints[usize::from(node.0)];
        for (end, side) in ends.iter_mut().zip([Side::Ran, Side::Core]) {
            if std::mem::take(&mut end.owes_sack) {
                self.sacks.push_back((node, side, sack(end.received_tsn, RECEIVE_WINDOW)));
            }
        }
    }

    /// Sends the oldest SACK that is due.
    #[inline]
    pub fn send_sack(&mut self, sink: &mut impl Sink, tally: &mut Tally) {
        let Some((node, from, sack)) = self.sacks.pop_front() else { return };
        let mut frame = [0; HEADERS + SACK];
        ip::put(&mut frame, HEADERS, sack);
        sink.announce(FrameKind::Sack);
        self.send_packet(node, from, &mut frame, Sent::of(None), sink, tally);
    }

    /// Writes a control chunk. False if the message is not one.
    #[inline(always)]
    pub fn write_control(&self, node: Node, message: Message, out: &mut Writer) -> bool {
        let Endpoint { tag, next_tsn, .. } =
            &self.endpoints[usize::from(node.0)][message.sender() as usize];
        let parameters = |out: &mut Writer| {
            out.put(tag.to_be_bytes()).put(RECEIVE_WINDOW.to_be_bytes());
            out.put(octets!("0002 0002")).put(next_tsn.to_be_bytes());
        };
        let opaque = u64::from(node.0);
        match message {
            Message::Init => parameters(out.put(octets!("01000014"))),
            Message::InitAck => {
                parameters(out.put(octets!("02000038")));
                out.put(octets!("00070024")).noise(opaque, 32);
            }
            Message::CookieEcho => _ = out.put(octets!("0a000024")).noise(opaque, 32),
            Message::CookieAck => _ = out.put(octets!("0b000004")),
            Message::Heartbeat(_) => _ = out.put(octets!("04000034 00010030")).noise(opaque, 44),
            Message::HeartbeatAck(_) => _ = out.put(octets!("05000034 00010030")).noise(opaque, 44),
            _ => return false,
        }
        true
    }

    /// Sends what [`Self::write_control`] wrote.
    pub fn send_control(
        &mut self,
        (node, from, call): (Node, Side, u32),
        chunk: &mut Writer,
        sink: &mut impl Sink,
        tally: &mut Tally,
    ) {
        let (buffer, end) = chunk.buffer();
        let frame = &mut buffer[HEADROOM - HEADERS..end];
        self.send_packet(node, from, frame, Sent::of(Some(call)), sink, tally);
    }

    /// Sends a message in as many DATA chunks as it needs. Their headers overwrite it.
    #[inline]
    pub fn send_message(
        &mut self,
        (node, from, call): (Node, Side, u32),
        ue_associated: bool,
        message: &mut Writer,
        sink: &mut impl Sink,
        tally: &mut Tally,
    ) {
        let (buffer, end) = message.buffer();
        ip::put(buffer, end, [0; 3]);
        let stream = u8::from(ue_associated);
        let protocol = if node.system() == System::Eps { 18 } else { 60 };
        let mut start = HEADROOM;
        while start < end {
            let len = (end - start).min(PIECE);
            let (first, last, stop) =
                (start == HEADROOM, start + len == end, start + len.next_multiple_of(4));
            let own = &mut self.endpoints[usize::from(node.0)][from as usize];
            let sequence = &mut own.next_sequence[usize::from(stream)];
            let mut header = [0; DATA_HEADER];
            header[1] = u8::from(first) << 1 | u8::from(last);
            ip::put(&mut header, 2, ((DATA_HEADER + len) as u16).to_be_bytes());
            ip::put(&mut header, 4, own.next_tsn.to_be_bytes());
            ip::put(&mut header, 10, sequence.to_be_bytes());
            (header[9], header[15]) = (stream, protocol);
            own.next_tsn = own.next_tsn.wrapping_add(1);
            *sequence = sequence.wrapping_add(last.into());

            let mut chunks = start - DATA_HEADER;
            ip::put(buffer, chunks, header);
            let mut sent = Sent { data_header: Some(header), ..Sent::of(last.then_some(call)) };
            // RFC 9260 6.1: a SACK that is held back goes with the next DATA that leaves room for it.
            if own.owes_sack && stop - chunks + SACK <= ROOM {
                let sack = sack(own.received_tsn, RECEIVE_WINDOW);
                (own.owes_sack, sent.sack, chunks) = (false, Some(sack), chunks - SACK);
                ip::put(buffer, chunks, sack);
            }
            self.send_packet(node, from, &mut buffer[chunks - HEADERS..stop], sent, sink, tally);
            start += len;
        }
    }

    /// Writes the headers before a frame's chunks, and sends it.
    #[inline(always)]
    fn send_packet(
        &mut self,
        node: Node,
        from: Side,
        frame: &mut [u8],
        mut sent: Sent,
        sink: &mut impl Sink,
        tally: &mut Tally,
    ) {
        const INIT: u8 = 1;
        let ends = &mut self.endpoints[usize::from(node.0)];
        let blank = &self.headers[node.system() as usize][from as usize];
        let tag = if frame[HEADERS] == INIT { 0 } else { ends[from.other() as usize].tag };
        sent.len = (frame.len() - TRANSPORT) as u16;
        let sum = u32::from(!u16_at(blank, ip::IP_CHECKSUM)) + u32::from(sent.len);
        ip::put(frame, 0, *blank);
        ip::put(frame, ip::TOTAL_LENGTH, ((frame.len() - ip::IP) as u16).to_be_bytes());
        ip::put(frame, ip::IP_CHECKSUM, ip::checksum(sum + u32::from(node.0) + 1));
        ip::put(frame, ip::ran_address_at(from) + 2, node.id());
        ip::put(frame, TRANSPORT + 4, tag.to_be_bytes());
        sent.checksum = checksum(&frame[TRANSPORT..]);
        ip::put(frame, TRANSPORT + CHECKSUM, sent.checksum.to_le_bytes());

        let slot = self.free.pop().unwrap_or(self.sent.len() as u32);
        match self.sent.get_mut(slot as usize) {
            Some(place) => *place = sent,
            None => self.sent.push(sent),
        }
        let own = &mut ends[from as usize];
        match own.oldest {
            NONE => own.oldest = slot,
            _ => self.sent[own.newest as usize].next = slot,
        }
        own.newest = slot;
        // By place, so that the two systems do not each keep to their own queues.
        tally.send(sink, from, node.place().into(), frame);
    }

    /// Checks a frame that left the appliance on `side`, and gives the message that it ends.
    #[inline]
    pub fn receive<'a>(
        &'a mut self,
        side: Side,
        padded: &'a [u8],
        tally: &mut Tally,
    ) -> Option<Arrival<'a>> {
        let from = side.other();
        let node = Node(u16_at(padded, ip::ran_address_at(from) + 2).wrapping_sub(1));
        let blank = &self.headers[node.system() as usize][from as usize];
        let core_at = ip::ran_address_at(side);
        let frame = ip::unpadded(padded).filter(|frame| {
            ip::sender(frame) == from
                && u32_at(frame, core_at) == u32_at(blank, core_at)
                && frame[ip::PROTOCOL] == ip::SCTP
                && ip::header_is_intact(frame)
        });
        let oldest = self.endpoints.get(usize::from(node.0)).map(|ends| ends[from as usize].oldest);
        let (Some(frame), Some(oldest)) = (frame, oldest.filter(|&slot| slot != NONE)) else {
            tally.wrong(padded);
            return None;
        };

        if u16_at(frame, ip::FRAGMENT) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0 {
            return self.receive_fragment(node, from, frame, tally);
        }
        let packet = &frame[TRANSPORT..];
        if self.sent[oldest as usize].is(packet) {
            let call = self.take_oldest(node, from, packet.len());
            return Some(Arrival { call: call?, rewritten: None });
        }
        let (call, rewritten) = self.receive_other(node, from, packet, tally)?;
        Some(Arrival { call, rewritten: rewritten.map(|range| &packet[range]) })
    }

    /// Takes a sender's oldest packet in at the other end, and gives the call that waits for it.
    #[inline(always)]
    fn take_oldest(&mut self, node: Node, from: Side, len: usize) -> Option<u32> {
        let ends = &mut self.endpoints[usize::from(node.0)];
        let slot = ends[from as usize].oldest;
        let sent = &self.sent[slot as usize];
        ends[from as usize].oldest = sent.next;
        self.free.push(slot);

        if let Some(header) = &sent.data_header {
            let receiver = &mut ends[from.other() as usize];
            receiver.received_tsn = u32_at(header, 4);
            // RFC 9260 6.2: every second packet is acknowledged at once, before its data is read.
            receiver.owes_sack ^= true;
            if !receiver.owes_sack {
                let window = RECEIVE_WINDOW - (len - COMMON_HEADER - DATA_HEADER) as u32;
                self.sacks.push_back((node, from.other(), sack(receiver.received_tsn, window)));
            }
        }
        sent.call
    }

    #[inline(never)]
    fn receive_fragment(
        &mut self,
        node: Node,
        from: Side,
        frame: &[u8],
        tally: &mut Tally,
    ) -> Option<Arrival<'_>> {
        let (id, fragment) = (u16_at(frame, ip::IDENTIFICATION), u16_at(frame, ip::FRAGMENT));
        let found = self.partial.iter().position(|partial| (partial.0, partial.1) == (node, id));
        let place = found.unwrap_or_else(|| {
            self.partial.push((node, id, self.spare.pop().unwrap_or_default()));
            self.partial.len() - 1
        });
        let so_far = &mut self.partial[place].2;
        let follows = usize::from(fragment & FRAGMENT_OFFSET) * 8 == so_far.len();
        so_far.extend_from_slice(&frame[TRANSPORT..]);
        if follows && fragment & MORE_FRAGMENTS != 0 {
            return None;
        }

        let packet = self.partial.swap_remove(place).2;
        let arrival = if follows {
            self.receive_other(node, from, &packet, tally)
        } else {
            tally.wrong(frame);
            None
        };
        self.reassembled.clear();
        self.spare.push(std::mem::replace(&mut self.reassembled, packet));
        let (call, rewritten) = arrival?;
        Some(Arrival { call, rewritten: rewritten.map(|range| &self.reassembled[range]) })
    }

    /// Takes a packet that is not the oldest as it was sent: a rewritten one, or the sign of a fault.
    /// Gives the call that waits for it, and where a rewritten message is.
    #[inline(never)]
    fn receive_other(
        &mut self,
        node: Node,
        from: Side,
        packet: &[u8],
        tally: &mut Tally,
    ) -> Option<(u32, Option<std::ops::Range<usize>>)> {
        let ends = &self.endpoints[usize::from(node.0)];
        let blank = &self.headers[node.system() as usize][from as usize];
        let oldest = ends[from as usize].oldest as usize;
        let sent = self.sent[oldest];
        let intact = is_intact(packet)
            && u32_at(packet, 0) == u32_at(blank, TRANSPORT)
            && u32_at(packet, 4) == ends[from.other() as usize].tag;
        let data_at = COMMON_HEADER + sent.sack.map_or(0, |sack| sack.len());
        let has_sack = sent.sack.is_none_or(|sack| array_at(packet, COMMON_HEADER) == sack);
        if intact && has_sack && sent.sack.is_some() && packet.len() == data_at {
            // The SACK was unbundled, and the DATA chunk is still to come.
            self.sent[oldest].sack = None;
            return None;
        }
        if let (true, Some(message)) = (intact && has_sack, sent.message_in(packet, data_at)) {
            return Some((self.take_oldest(node, from, packet.len())?, Some(message)));
        }

        // If it is a later one, those before it are lost, and their calls never end.
        let mut later = sent.next;
        while let Some(candidate) = self.sent.get(later as usize) {
            if candidate.is(packet) {
                self.endpoints[usize::from(node.0)][from as usize].oldest = later;
                return Some((self.take_oldest(node, from, packet.len())?, None));
            }
            later = candidate.next;
        }
        tally.wrong(packet);
        Some((self.take_oldest(node, from, sent.len.into())?, None))
    }
}

#[inline(always)]
fn is_intact(packet: &[u8]) -> bool {
    packet.len() >= COMMON_HEADER && array_at(packet, CHECKSUM) == checksum(packet).to_le_bytes()
}

impl Sent {
    fn of(call: Option<u32>) -> Self {
        Self { next: NONE, checksum: 0, len: 0, sack: None, data_header: None, call }
    }

    /// Whether it is this packet. The CRC32c, computed again, stands for every octet.
    #[inline(always)]
    fn is(&self, packet: &[u8]) -> bool {
        packet.len() == usize::from(self.len)
            && array_at(packet, CHECKSUM) == self.checksum.to_le_bytes()
            && is_intact(packet)
    }

    /// Where the message is, if the packet ends in this one's whole DATA chunk at another length.
    fn message_in(&self, packet: &[u8], at: usize) -> Option<std::ops::Range<usize>> {
        const WHOLE: u8 = 3;
        let (header, found) = (self.data_header?, packet.get(at..at + DATA_HEADER)?);
        let end = at + usize::from(u16_at(found, 2));
        let right = header[1] == WHOLE
            && (&found[..2], &found[4..]) == (&header[..2], &header[4..])
            && end > at + DATA_HEADER
            && packet.len() == end.next_multiple_of(4)
            && packet[end..].iter().all(|&octet| octet == 0);
        right.then_some(at + DATA_HEADER..end)
    }
}
