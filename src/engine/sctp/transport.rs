//! Reads the chunks of a packet.

use super::association::{Association, Half, Peers};
use super::associations::Associations;
use super::delivery::{Application, Delivery};
use super::messages::{Label, MAX_MESSAGE, Messages};
use super::radio_nodes::RadioNodes;
use super::rewriter::{ChunkLocation, PacketRewriter};
use super::route::{self, Route, tag_hash, worker_by_addresses};
use super::steering::Steering;
use super::window::Novelty;
use crate::cache::{Peer, Seed};
use crate::config::Config;
use crate::engine::counters::{Counter, Counters, Gauge};
use crate::engine::event::Outcome;
use crate::engine::frame::Side;
use crate::engine::reporter::About;
use crate::engine::store::Records;
use crate::types::{Reason, Stamp};
use crate::wire::ap::{Message, Pdu, Protocol, Role, protocol_of};
use crate::wire::aper::Scratch;
use crate::wire::ip::Packet;
use crate::wire::plain_sctp::PlainSctp;
use crate::wire::sctp::{Chunk, Chunks, Data, Sctp, chunk};
use std::sync::Arc;

/// An SCTP packet, where it arrived.
pub struct Arrival<'a> {
    pub frame: &'a [u8],
    pub packet: &'a Packet<'a>,
    pub sctp: Sctp<'a>,
    pub side: Side,
    pub number: u64,
    pub reassembled: bool,
}

pub struct Transport {
    associations: Associations,
    messages: Messages,
    pub rewriter: PacketRewriter,
    radio_nodes: Arc<RadioNodes>,
    /// Three nested levels of a message may each be joined here.
    scratch: Box<[u8]>,
    steering: Arc<Steering>,
    seed: Seed,
}

impl Transport {
    pub fn new(
        config: &Config,
        me: usize,
        workers: usize,
        seed: Seed,
        steering: Arc<Steering>,
        radio_nodes: Arc<RadioNodes>,
    ) -> Self {
        let share = |total: usize| total.div_ceil(workers);
        Self {
            associations: Associations::new(
                share(config.limits.associations),
                seed,
                steering.clone(),
                me,
            ),
            messages: Messages::new(share(config.limits.reassembly_memory_mb << 19), seed),
            rewriter: PacketRewriter::new(config.dpdk.mtu),
            radio_nodes,
            scratch: vec![0; 4 * MAX_MESSAGE].into(),
            steering,
            seed,
        }
    }

    /// The worker that holds a packet's association.
    #[inline]
    pub fn holder(&self, packet: &Packet<'_>, sctp: &Sctp<'_>, workers: usize) -> usize {
        let by_tag = self.steering.holder(tag_hash(&self.seed, sctp.ports, sctp.tag));
        by_tag.unwrap_or_else(|| worker_by_addresses(packet, &self.seed, workers))
    }

    /// A packet's association, if its flow has been seen.
    #[inline(always)]
    pub fn find(&self, arrival: &Arrival<'_>) -> Option<Half> {
        self.associations.of_flow(route::flow(arrival.packet, &arrival.sctp, &self.seed))
    }

    /// The association of a packet whose flow is new. A handshake and an abort find their own.
    #[cold]
    pub fn search(&mut self, arrival: &Arrival<'_>) -> Option<Half> {
        let first = arrival.sctp.chunks().next()?.kind;
        if matches!(
            first,
            chunk::INIT
                | chunk::INIT_ACK
                | chunk::COOKIE_ACK
                | chunk::ABORT
                | chunk::SHUTDOWN_COMPLETE
        ) {
            return None;
        }
        let tsn = arrival.sctp.chunks().find_map(|chunk| chunk.data()).map(|data| data.tsn);
        self.associations.search(&self.route(arrival), tsn)
    }

    /// Until it is, another worker may have the other direction, and with it the whole.
    #[inline]
    pub fn is_settled(&self, half: Half) -> bool {
        self.associations.slab.get(half.place).is_some_and(|association| association.is_settled)
    }

    fn route(&self, arrival: &Arrival<'_>) -> Route {
        Route::of(arrival.packet, &arrival.sctp, &self.seed)
    }

    #[inline(always)]
    pub fn association(&mut self, place: u32) -> Option<&mut Association> {
        self.associations.slab.get_mut(place)
    }

    /// Whether a packet's messages need nothing more from other workers. If they do, that is asked for.
    #[inline]
    pub fn is_ready(
        &self,
        arrival: &Arrival<'_>,
        half: Half,
        application: &mut impl Application,
        records: &mut Records,
    ) -> bool {
        let (Some(association), mut is_ready) = (self.associations.slab.get(half.place), true)
        else {
            return true;
        };
        for data in arrival.sctp.chunks().filter_map(|chunk| chunk.data()) {
            if let Some(protocol) =
                protocol_of(data.protocol, arrival.sctp.ports).filter(|_| data.begins)
                && let Some(message) = protocol.message(data.payload)
                && message.uplink == Some(false)
                && arrival.side.admits(false)
                && association.windows[half.own()].may_be_new(data.tsn)
            {
                let mut pdu = Pdu::empty(protocol);
                pdu.read_start(data.payload);
                is_ready &= application.is_ready(message, &pdu, half.place, association, records);
            }
        }
        is_ready
    }

    /// Reads a plain packet of a settled association, if it is intact: a SACK, a DATA chunk in turn, or
    /// both, and anything else the general way. False, with nothing done that may not be done again,
    /// for any other, and with `may_wait` for one that has more than a SACK.
    #[inline(always)]
    #[expect(clippy::too_many_arguments)]
    pub fn read_plain(
        &mut self,
        frame: &[u8],
        mut packet: PlainSctp<'_>,
        (side, number): (Side, u64),
        may_wait: bool,
        is_intact: impl FnOnce() -> bool,
        application: &mut impl Application,
        records: &mut Records,
    ) -> bool {
        let flow =
            route::flow_of(packet.addresses(), packet.vlans, packet.ports_and_tag(), &self.seed);
        let Some(half) = self.associations.of_flow(flow) else { return false };
        let Some(association) = self
            .associations
            .slab
            .get_mut(half.place)
            .filter(|association| association.is_settled & !association.is_held && is_intact())
        else {
            return false;
        };
        association.last_seen = records.now;
        if let Some([acknowledged, window]) = packet.take_sack() {
            association.note_sack(half, acknowledged, window, &self.radio_nodes);
        }
        if packet.chunks.is_empty() || may_wait {
            return packet.chunks.is_empty();
        }
        if let Some(data) = packet.only_data()
            && let Some(protocol) = protocol_of(data.protocol, [0; 2])
            && association.windows[half.own()].see_in_turn(data.tsn)
        {
            if !(data.begins && data.ends) {
                self.read_plain_piece(packet, (side, number), half, protocol, application, records);
            } else if let Some(message) = protocol.message(data.payload)
                && (message.role != Role::ContextSetupResponse || !association.growth.is_idle())
            {
                let location = Some(ChunkLocation {
                    frame,
                    header: data.header.len() as u8,
                    left: [packet.chunks.len() as u16, 0],
                });
                let found = Chunked {
                    half,
                    protocol,
                    message,
                    octets: data.payload,
                    tsn: data.tsn,
                    location,
                    side,
                    number,
                };
                self.read_message(&found, application, records);
            }
        } else {
            self.read_rest(frame, (side, number), half, packet.chunks.len(), application, records);
        }
        true
    }

    #[inline(never)]
    fn read_plain_piece(
        &mut self,
        packet: PlainSctp<'_>,
        from: (Side, u64),
        half: Half,
        protocol: &'static Protocol,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        if let (Some(data), Some(association)) =
            (packet.only_data(), self.associations.slab.get(half.place))
        {
            self.read_piece(from, half, association.serial, protocol, &data, application, records);
        }
    }

    /// Reads the chunks in the last `left` octets of a packet.
    #[inline(never)]
    fn read_rest(
        &mut self,
        frame: &[u8],
        (side, number): (Side, u64),
        half: Half,
        left: usize,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        if let Some(packet) = &Packet::parse(frame)
            && let Some(sctp) = Sctp::parse(packet.payload)
        {
            let arrival = &Arrival { frame, packet, sctp, side, number, reassembled: false };
            self.read_chunks(arrival, Some(half), sctp.last_chunks(left), application, records);
        }
    }

    /// Reads a packet that this worker holds. The rewriter has the result.
    #[inline]
    pub fn read(
        &mut self,
        arrival: &Arrival<'_>,
        half: Option<Half>,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        self.read_chunks(arrival, half, arrival.sctp.chunks(), application, records);
    }

    #[inline(never)]
    fn read_chunks(
        &mut self,
        arrival: &Arrival<'_>,
        mut half: Option<Half>,
        mut chunks: Chunks<'_>,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        let mut left = chunks.remaining() as u16;
        while let Some(chunk) = chunks.next() {
            let span = [left, chunks.remaining() as u16];
            left = span[1];
            match chunk.kind {
                chunk::SACK => half = self.read_sack(arrival, half, &chunk, records.now),
                chunk::DATA | chunk::I_DATA => {
                    half = self.read_data(arrival, half, &chunk, span, application, records)
                }
                chunk::INIT | chunk::INIT_ACK | chunk::ABORT | chunk::SHUTDOWN_COMPLETE => {
                    return self.read_last_chunk(arrival, half, &chunk);
                }
                chunk::COOKIE_ECHO => self.associations.note_cookie_echo(&self.route(arrival)),
                chunk::COOKIE_ACK => {
                    half = self.associations.end_handshake(&self.route(arrival), records.now)
                }
                _ => {
                    if let Some(association) = half.and_then(|half| self.association(half.place)) {
                        association.last_seen = records.now;
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn read_sack(
        &mut self,
        arrival: &Arrival<'_>,
        half: Option<Half>,
        chunk: &Chunk<'_>,
        now: Stamp,
    ) -> Option<Half> {
        let (Some(acknowledged), Some(window)) = (chunk.first_word(), chunk.window()) else {
            return half;
        };
        let half = match half.and_then(|half| self.associations.slab.get(half.place)) {
            Some(association) if association.is_settled || !association.tags.contains(&None) => {
                half?
            }
            _ => self.associations.pair(&self.route(arrival), half, acknowledged).or(half)?,
        };
        let association = self.associations.slab.get_mut(half.place)?;
        association.last_seen = now;
        association.note_sack(half, acknowledged, window, &self.radio_nodes);
        Some(half)
    }

    /// An INIT, an INIT ACK, an ABORT or a SHUTDOWN COMPLETE, after which a packet has nothing.
    #[cold]
    fn read_last_chunk(&mut self, arrival: &Arrival<'_>, half: Option<Half>, chunk: &Chunk<'_>) {
        let (route, [source, destination]) = (self.route(arrival), arrival.sctp.ports);
        let reverse = |tag| tag_hash(&self.seed, [destination, source], tag);
        let ended = match chunk.kind {
            chunk::INIT | chunk::INIT_ACK => {
                let tag = chunk.first_word().filter(|_| chunk.kind == chunk::INIT_ACK).map(reverse);
                return self.associations.begin_handshake(
                    &route,
                    chunk,
                    tag,
                    arrival.side != Side::Ran,
                );
            }
            // RFC 9260 8.5.1: it counts only with the tag that its receiver sends.
            _ if chunk.tag_is_reflected() => {
                self.associations.of_sender(&route, reverse(arrival.sctp.tag))
            }
            _ => half.or_else(|| self.associations.search(&route, None)),
        };
        if let Some(ended) = ended {
            self.associations.close(ended.place);
        }
    }

    /// Gives the chunk's association, which it may have opened.
    #[inline(always)]
    fn read_data(
        &mut self,
        arrival: &Arrival<'_>,
        half: Option<Half>,
        chunk: &Chunk<'_>,
        span: [u16; 2],
        application: &mut impl Application,
        records: &mut Records,
    ) -> Option<Half> {
        let Some(data) = chunk.data() else { return half };
        // A later piece of an I-DATA message has its number where the identifier would be.
        let protocol = protocol_of(data.protocol, arrival.sctp.ports)
            .filter(|_| !data.continues_interleaved());
        let half = match half {
            Some(half) => half,
            None => {
                protocol.and_then(|_| self.associations.open(&self.route(arrival), records.now))?
            }
        };
        let association = self.associations.slab.get_mut(half.place)?;
        association.last_seen = records.now;
        let novelty = association.windows[half.own()].see(data.tsn);
        self.read_payload(arrival, half, &data, span, novelty, application, records);
        Some(half)
    }

    #[inline(always)]
    #[expect(clippy::too_many_arguments)]
    fn read_payload(
        &mut self,
        arrival: &Arrival<'_>,
        half: Half,
        data: &Data<'_>,
        span: [u16; 2],
        novelty: Novelty,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        let Some(association) = self.associations.slab.get_mut(half.place) else {
            return;
        };
        let protocol = if data.continues_interleaved() {
            association.peers.map(|peers| peers.protocol)
        } else {
            protocol_of(data.protocol, arrival.sctp.ports)
        };
        let Some(protocol) = protocol else { return };
        let (is_whole, serial) = (data.begins && data.ends, association.serial);
        let message = protocol.message(data.payload).filter(|_| is_whole);
        if novelty != Novelty::New
            && association.peers.is_some_and(|peers| peers.uplink != half.direction)
        {
            records.outboxes.reporter.counters[Counter::BackOffs] +=
                association.growth.note_retransmission(data.tsn, &self.radio_nodes, records.now);
        }
        if !association.is_settled && association.rivalry.is_some() && novelty == Novelty::New {
            let sets_up = message.is_some_and(|message| message.role == Role::CoreConfiguration);
            self.associations.weigh_rival(half, &self.route(arrival), sets_up, records.now);
        }

        match (novelty, message) {
            (Novelty::New, Some(message)) => {
                let location = Some(ChunkLocation {
                    frame: arrival.frame,
                    header: data.header.len() as u8,
                    left: span,
                })
                .filter(|_| !arrival.reassembled);
                let (octets, tsn, side, number) =
                    (data.payload, data.tsn, arrival.side, arrival.number);
                self.read_message(
                    &Chunked { half, protocol, message, octets, tsn, location, side, number },
                    application,
                    records,
                );
            }
            (_, None) if is_whole => {}
            (Novelty::New, None) => self.read_piece(
                (arrival.side, arrival.number),
                half,
                serial,
                protocol,
                data,
                application,
                records,
            ),
            (Novelty::Repeated, _) => skip(
                records,
                arrival.number,
                protocol,
                message.map_or("", |message| message.name),
                Reason::Retransmission,
            ),
            (Novelty::Unknown, Some(_)) => {
                self.read_out_of_order(arrival, data, application, records)
            }
            (Novelty::Unknown, None) => {
                skip(records, arrival.number, protocol, "", Reason::Incomplete)
            }
        }
    }

    #[inline(always)]
    #[expect(clippy::too_many_arguments)]
    fn read_piece(
        &mut self,
        (side, number): (Side, u64),
        half: Half,
        serial: u32,
        protocol: &'static Protocol,
        data: &Data<'_>,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        let Some(octets) = self.messages.add(data, half, serial, protocol.system, records.now)
        else {
            return self.note_lost_messages(records);
        };
        if let Some(message) = protocol.message(&octets) {
            self.read_message(
                &Chunked {
                    half,
                    protocol,
                    message,
                    octets: &octets,
                    tsn: data.tsn,
                    location: None,
                    side,
                    number,
                },
                application,
                records,
            );
        }
        self.messages.recycle(octets);
    }

    #[inline(never)]
    fn read_message(
        &mut self,
        found: &Chunked<'_>,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        let Chunked { half, protocol, message, .. } = *found;
        let Some(association) = self.associations.slab.get_mut(half.place) else { return };
        if message.uplink.is_some_and(|uplink| !found.side.admits(uplink)) {
            return skip(records, found.number, protocol, message.name, Reason::WrongSide);
        }
        let (mut scratch, mut pdu) = (Scratch(&mut self.scratch), Pdu::empty(protocol));
        if !pdu.read(found.octets, &mut scratch) {
            // What it said of some phone is unknown. An indication holds no NAS, and replaces nothing if cut.
            if !message.role.only_answers() {
                association.misses =
                    association.misses.wrapping_add(u32::from(message.role != Role::Indication));
                skip(records, found.number, protocol, message.name, Reason::Malformed);
            }
            return;
        }

        let peers = match (association.peers, message.uplink) {
            (Some(peers), _) => Peers { protocol, ..peers },
            (None, Some(is_uplink)) => {
                let uplink = half.own() ^ usize::from(!is_uplink);
                let core =
                    records.scopes.core(association.addresses[uplink ^ 1], association.vlans);
                let ran = Peer::of(self.seed.hash_wide(association.addresses[uplink].0).0);
                *association.peers.insert(Peers { protocol, core, ran, uplink: uplink as u8 })
            }
            // No UE connection can be on it yet.
            (None, None) => return,
        };
        if message.role == Role::ErrorIndication && peers.uplink != half.direction {
            return;
        }
        let mut delivery = Delivery {
            would_fragment: false,
            message,
            pdu: &pdu,
            scratch,
            cause: records.cause(found.number, peers.ran, message.name),
            peers,
            tsn: found.tsn,
            home: association.home(half.place),
            association,
            chunk: found.location,
            rewriter: &mut self.rewriter,
            radio_nodes: &self.radio_nodes,
        };
        application.deliver(&mut delivery, records);
    }

    /// Reads a packet that cannot reach its association's worker, for the deletions in it alone.
    /// That worker learns of the miss from the peer's SACK.
    pub fn read_deletions(
        &mut self,
        arrival: &Arrival<'_>,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        for data in
            arrival.sctp.chunks().filter_map(|chunk| chunk.data()).filter(|data| data.begins)
        {
            self.read_out_of_order(arrival, &data, application, records);
        }
    }

    fn read_out_of_order(
        &mut self,
        arrival: &Arrival<'_>,
        data: &Data<'_>,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        if let Some(protocol) = protocol_of(data.protocol, arrival.sctp.ports)
            && let Some(message) =
                protocol.message(data.payload).filter(|message| !message.role.only_answers())
            && let Some(uplink) = message.uplink.filter(|&uplink| arrival.side.admits(uplink))
            && let Some(pdu) = Pdu::parse(protocol, data.payload, &mut Scratch(&mut self.scratch))
        {
            let core = records
                .scopes
                .core(arrival.packet.addresses()[usize::from(uplink)], arrival.packet.vlans);
            let cause = records.cause(arrival.number, Peer::CONTROL, message.name);
            application.deliver_out_of_order(message, &pdu, core, cause, records);
        }
    }

    /// Looks at up to `count` of each kind of state. An association that was last seen `before` goes.
    pub fn expire(&mut self, count: usize, before: Stamp, records: &mut Records) {
        for mut growth in self.associations.ended.drain(..) {
            records.outboxes.reporter.counters[Counter::BackOffs] +=
                growth.end(&self.radio_nodes, records.now);
        }
        for place in self.associations.slab.round(count) {
            match self.associations.slab.get_mut(place) {
                Some(association) if association.last_seen < before => {
                    self.associations.close(place)
                }
                Some(association) => {
                    records.outboxes.reporter.counters[Counter::BackOffs] +=
                        association.growth.expire(&self.radio_nodes, records.now)
                }
                None => {}
            }
        }
        self.messages.expire(count, records.now);
        self.note_lost_messages(records);
    }

    /// The associations by place, and when one was last given up that may well go on.
    pub fn survey<'a>(&'a self) -> (impl Fn(u32) -> Option<&'a Association>, Stamp) {
        (|place| self.associations.slab.get(place), self.associations.last_abandoned)
    }

    /// A message that was never joined is one that its association has missed.
    #[inline]
    fn note_lost_messages(&mut self, records: &mut Records) {
        for Label { place, system } in self.messages.drain_lost() {
            records.outboxes.reporter.counters.count(
                system,
                Outcome::Skipped,
                Some(Reason::Incomplete),
                1,
            );
            if let Some(association) = self.associations.slab.get_mut(place) {
                association.misses = association.misses.wrapping_add(1);
            }
        }
    }

    pub fn read_counters(&self, counters: &mut Counters) {
        counters[Counter::AssociationsEvicted] = self.associations.evicted;
        counters[Counter::FragmentsMade] = self.rewriter.fragments_made;
        counters[Gauge::Associations] = self.associations.slab.len() as u64;
        counters[Gauge::ReassemblyOctets] += self.messages.octets() as u64;
    }
}

/// A whole message of interest, in one chunk or joined from several.
struct Chunked<'a> {
    half: Half,
    protocol: &'static Protocol,
    message: &'static Message,
    octets: &'a [u8],
    tsn: u32,
    /// None if it came in pieces.
    location: Option<ChunkLocation<'a>>,
    side: Side,
    number: u64,
}

#[cold]
fn skip(
    records: &mut Records,
    number: u64,
    protocol: &Protocol,
    message: &'static str,
    reason: Reason,
) {
    let cause = records.cause(number, Peer::CONTROL, message);
    records.outboxes.reporter.skipped(About::nobody(protocol.system, &cause), reason, None);
}
