//! Reads the chunks of a packet.

use super::association::{Association, Half};
use super::associations::Associations;
use super::chunked::{Chunked, Origin};
use super::delivery::{Application, Growing, is_ready};
use super::radio_nodes::RadioNodes;
use super::reader::MessageReader;
use super::rewriter::PacketRewriter;
use super::route::{self, Route, tag_hash, worker_by_addresses};
use super::steering::Steering;
use super::window::Novelty;
use crate::cache::{Peer, Seed};
use crate::config::Config;
use crate::engine::counters::{Counter, Counters, Gauge};
use crate::engine::frame::{Frame, Outlet, Side};
use crate::engine::store::Records;
use crate::types::{Reason, Stamp};
use crate::wire::ap::{Pdu, Role, protocol_of};
use crate::wire::aper::Scratch;
use crate::wire::ip::Packet;
use crate::wire::sctp::{Chunk, Data, Sctp, chunk};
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
    pub(super) associations: Associations,
    pub(super) reader: MessageReader,
    pub(super) steering: Arc<Steering>,
    pub(super) seed: Seed,
    /// The number of plain runs so far.
    pub(super) runs: u64,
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
            reader: MessageReader::new(
                share(config.limits.reassembly_memory_mb << 19),
                Growing { rewriter: PacketRewriter::new(config.dpdk.mtu), radio_nodes },
                seed,
            ),
            steering,
            seed,
            runs: 0,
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
        let tsn = arrival.sctp.chunks().find_map(|chunk| chunk.data()).map(|data| data.tsn());
        self.associations.search(&self.route(arrival), tsn)
    }

    /// Until it is, another worker may have the other direction, and with it the whole.
    #[inline]
    pub fn is_settled(&self, half: Half) -> bool {
        self.associations.slab.get(half.place()).is_some_and(|association| association.is_settled)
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
        let Some(association) = self.associations.slab.get(half.place()) else { return true };
        let starts = arrival.sctp.chunks().filter_map(|chunk| chunk.data()).filter(|data| {
            data.begins()
                && arrival.side.admits(false)
                && association.windows[half.own()].may_be_new(data.tsn())
        });
        let lacks = |data: &Data<'_>| {
            protocol_of(data.protocol(), arrival.sctp.ports).is_some_and(|protocol| {
                !is_ready(protocol, data.payload, half, association, application, records)
            })
        };
        starts.filter(lacks).count() == 0
    }

    /// Whether a chunk of the packet that was read last has grown.
    #[inline(always)]
    pub fn has_grown(&self) -> bool {
        self.reader.growing.rewriter.has_grown()
    }

    /// Sends new frames on in place of the one that has grown. False, with none sent, if the pool runs out.
    #[inline(always)]
    pub fn emit<F: Frame>(&mut self, frame: &[u8], outlet: &mut Outlet<'_, F>) -> bool {
        self.reader.growing.rewriter.emit(frame, outlet)
    }

    /// Reads a packet that this worker holds.
    #[inline(never)]
    pub fn read(
        &mut self,
        arrival: &Arrival<'_>,
        mut half: Option<Half>,
        application: &mut impl Application,
        records: &mut Records,
    ) {
        for chunk in arrival.sctp.chunks() {
            match chunk.kind {
                chunk::SACK => half = self.read_sack(arrival, half, &chunk, records.now),
                chunk::DATA | chunk::I_DATA => {
                    half = self.read_data(arrival, half, &chunk, application, records)
                }
                chunk::INIT | chunk::INIT_ACK | chunk::ABORT | chunk::SHUTDOWN_COMPLETE => {
                    return self.read_last_chunk(arrival, half, &chunk);
                }
                chunk::COOKIE_ECHO => self.associations.note_cookie_echo(&self.route(arrival)),
                chunk::COOKIE_ACK => {
                    half = self.associations.end_handshake(&self.route(arrival), records.now)
                }
                _ => {
                    if let Some(association) = half.and_then(|half| self.association(half.place()))
                    {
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
        let half = match half.and_then(|half| self.associations.slab.get(half.place())) {
            Some(association) if association.is_settled || !association.tags.contains(&None) => {
                half?
            }
            _ => self.associations.pair(&self.route(arrival), half, acknowledged).or(half)?,
        };
        let association = self.associations.slab.get_mut(half.place())?;
        association.last_seen = now;
        association.note_sack(half, acknowledged, window, &self.reader.growing.radio_nodes);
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
            self.associations.close(ended.place());
        }
    }

    /// Gives the chunk's association, which it may have opened.
    #[inline(always)]
    fn read_data(
        &mut self,
        arrival: &Arrival<'_>,
        half: Option<Half>,
        chunk: &Chunk<'_>,
        application: &mut impl Application,
        records: &mut Records,
    ) -> Option<Half> {
        let Some(data) = chunk.data() else { return half };
        // A later piece of an I-DATA message has its number where the identifier would be.
        let named = protocol_of(data.protocol(), arrival.sctp.ports)
            .filter(|_| !data.continues_interleaved());
        let half = match half {
            Some(half) => half,
            None => {
                named.and_then(|_| self.associations.open(&self.route(arrival), records.now))?
            }
        };
        let association = self.associations.slab.get_mut(half.place())?;
        association.last_seen = records.now;
        let novelty = association.windows[half.own()].see(data.tsn());
        let known = association.peers.filter(|_| data.continues_interleaved());
        let Some(protocol) = named.or(known.map(|peers| peers.protocol)) else { return Some(half) };

        let message = protocol.message(data.payload).filter(|_| data.is_whole());
        if novelty != Novelty::New
            && association.peers.is_some_and(|peers| peers.uplink != half.own() as u8)
        {
            let radio_nodes = &self.reader.growing.radio_nodes;
            records.outboxes.reporter.counters[Counter::BackOffs] +=
                association.growth.note_retransmission(data.tsn(), radio_nodes, records.now);
        }
        if !association.is_settled && association.rivalry.is_some() && novelty == Novelty::New {
            let sets_up = message.is_some_and(|message| message.role == Role::CoreConfiguration);
            self.associations.weigh_rival(half, &self.route(arrival), sets_up, records.now);
        }

        let Self { associations, reader, .. } = self;
        let origin = Origin { side: arrival.side, number: arrival.number };
        match (novelty, message) {
            (Novelty::New, Some(message)) => {
                let frame = if arrival.reassembled { &[] } else { arrival.frame };
                let found = &Chunked { half, protocol, message, data, frame };
                let association = associations.slab.get_mut(half.place())?;
                reader.read(association, found, data.payload, origin, application, records);
            }
            (_, None) if data.is_whole() => {}
            (Novelty::New, None) => {
                reader.read_piece(associations, half, protocol, data, origin, application, records)
            }
            (Novelty::Repeated, _) => {
                let name = message.map_or("", |message| message.name);
                origin.skip(protocol, name, Reason::Retransmission, records)
            }
            (Novelty::Unknown, Some(_)) => {
                self.read_out_of_order(arrival, &data, application, records)
            }
            (Novelty::Unknown, None) => origin.skip(protocol, "", Reason::Incomplete, records),
        }
        Some(half)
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
            arrival.sctp.chunks().filter_map(|chunk| chunk.data()).filter(|data| data.begins())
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
        if let Some(protocol) = protocol_of(data.protocol(), arrival.sctp.ports)
            && let Some(message) =
                protocol.message(data.payload).filter(|message| !message.role.only_answers())
            && let Some(uplink) = message.uplink.filter(|&uplink| arrival.side.admits(uplink))
            && let Some(pdu) =
                Pdu::parse(protocol, data.payload, &mut Scratch(&mut self.reader.scratch))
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
                growth.end(&self.reader.growing.radio_nodes, records.now);
        }
        for place in self.associations.slab.round(count) {
            match self.associations.slab.get_mut(place) {
                Some(association) if association.last_seen < before => {
                    self.associations.close(place)
                }
                Some(association) => {
                    records.outboxes.reporter.counters[Counter::BackOffs] +=
                        association.growth.expire(&self.reader.growing.radio_nodes, records.now)
                }
                None => {}
            }
        }
        self.reader.messages.expire(count, records.now);
        self.reader.note_lost_messages(&mut self.associations, records);
    }

    /// The associations by place, and when one was last given up that may well go on.
    pub fn survey<'a>(&'a self) -> (impl Fn(u32) -> Option<&'a Association>, Stamp) {
        (|place| self.associations.slab.get(place), self.associations.last_abandoned)
    }

    pub fn read_counters(&self, counters: &mut Counters) {
        counters[Counter::AssociationsEvicted] = self.associations.evicted;
        counters[Counter::FragmentsMade] = self.reader.growing.rewriter.sender.fragments_made;
        counters[Gauge::Associations] = self.associations.slab.len() as u64;
        counters[Gauge::ReassemblyOctets] += self.reader.messages.octets() as u64;
    }
}
