//! SCTP: from packets to whole S1AP and NGAP messages, each once, and back to frames where one has grown.

mod associations;
mod preload;
mod regrow;
mod steering;
mod window;

pub use associations::{Association, Lead};
pub use regrow::{Regrower, Site};
pub use steering::Steering;
pub use window::precedes;

use super::reassembly::{Piece, Reassembly};
use super::records::Records;
use super::reporter::About;
use super::scope::Scopes;
use super::ue::{Delivery, Ues};
use super::{Counter, Counters, Gauge, Outcome, Side};
use crate::cache::{Peer, Seed};
use crate::config::Config;
use crate::types::{Reason, SECOND, Stamp, System};
use crate::wire::ap::{Pdu, Protocol, Role};
use crate::wire::aper::Scratch;
use crate::wire::ip::Packet;
use crate::wire::sctp::{Chunk, Data, Sctp, chunk};
use associations::{Associations, Half, Route, tag_hash};
use std::sync::Arc;
use window::Novelty;

/// Room for four capabilities of the largest size.
const MAX_MESSAGE: usize = 272 << 10;
/// RFC 9260 16: RTO.Max.
const MESSAGE_TIMEOUT: Stamp = 60 * SECOND;

/// An SCTP packet, where it arrived.
pub struct Arrival<'a> {
    pub packet: &'a Packet<'a>,
    pub sctp: Sctp<'a>,
    /// What [`Transport::preload`] gave for this very packet.
    pub lead: Option<&'a Lead>,
    pub side: Side,
    pub number: u64,
    pub reassembled: bool,
}

/// Whose a piece of a message is.
#[derive(Clone, Copy)]
struct Label {
    place: u32,
    system: System,
}

pub struct Transport {
    associations: Associations,
    messages: Reassembly<Label>,
    pub ues: Ues,
    pub regrower: Regrower,
    /// Three nested levels of a message may each be joined here.
    scratch: Vec<u8>,
    steering: Arc<Steering>,
    seed: Seed,
    ttl: Stamp,
}

/// The worker for packets between these two addresses, in either direction.
#[inline]
pub fn worker_by_addresses(packet: &Packet<'_>, seed: &Seed, workers: usize) -> usize {
    let [source, destination] = packet.addresses();
    let both = source.0.wrapping_add(destination.0);
    seed.hash_wide(both).owner(workers)
}

impl Transport {
    pub fn new(
        config: &Config,
        me: usize,
        workers: usize,
        seed: Seed,
        steering: Arc<Steering>,
    ) -> Self {
        let share = |total: usize| total.div_ceil(workers);
        let ttl = config.limits.connection_ttl_s * SECOND;
        Self {
            associations: Associations::new(
                share(config.limits.associations),
                seed,
                steering.clone(),
                me,
            ),
            messages: Reassembly::new(
                share(config.limits.reassembly_memory_mb << 19),
                MAX_MESSAGE,
                MESSAGE_TIMEOUT,
                seed,
            ),
            ues: Ues::new(share(config.connections()), workers, seed),
            regrower: Regrower::new(config.dpdk.mtu),
            scratch: vec![0; 4 * MAX_MESSAGE],
            steering,
            seed,
            ttl,
        }
    }

    #[inline]
    pub fn holder(&self, packet: &Packet<'_>, sctp: &Sctp<'_>, workers: usize) -> usize {
        let by_tag = self.steering.holder(tag_hash(&self.seed, sctp.ports, sctp.tag));
        by_tag.unwrap_or_else(|| worker_by_addresses(packet, &self.seed, workers))
    }

    /// Reads a packet of an association that this worker holds. The regrower has the result.
    pub fn read(&mut self, arrival: &Arrival<'_>, scopes: &Scopes, records: &mut Records) {
        let (sctp, now) = (&arrival.sctp, records.now);
        let lead = match arrival.lead {
            Some(lead) => lead,
            None => &Lead::new(Route::of(arrival.packet, sctp, &self.seed)),
        };
        let first_tsn = || sctp.chunks().find(|chunk| chunk.is_data())?.data().map(|data| data.tsn);
        let mut half = None;
        let mut chunks = sctp.chunks();
        let mut start = sctp.whole.len() - chunks.remaining();
        while let Some(chunk) = chunks.next() {
            let span = [start, sctp.whole.len() - chunks.remaining()];
            start = span[1];
            match chunk.kind {
                chunk::INIT => return,
                chunk::INIT_ACK | chunk::ABORT | chunk::SHUTDOWN_COMPLETE => {
                    return self.read_last_chunk(&chunk, sctp, &lead.route);
                }
                chunk::COOKIE_ACK => {
                    half = Some(self.associations.end_handshake(&lead.route, arrival.packet, now))
                }
                _ => half = half.or_else(|| self.associations.find(lead, first_tsn)),
            }
            if let Some(data) = chunk.data() {
                // A later piece of an I-DATA message has its number where the identifier would be.
                let protocol = Protocol::of(data.protocol, sctp.ports)
                    .filter(|_| !data.continues_interleaved());
                half = half.or_else(|| {
                    protocol.map(|_| self.associations.open(&lead.route, arrival.packet, now))
                });
                let site = Site {
                    packet: arrival.packet,
                    sctp,
                    data: &data,
                    span,
                    may_fragment: records.policy.enrich.fragment,
                };
                half.inspect(|&half| {
                    self.read_data(arrival, half, protocol, &site, scopes, records)
                });
            } else if let Some((half, association)) =
                half.and_then(|half| Some((half, self.associations.slab.get_mut(half.place)?)))
            {
                association.last_seen = now;
                let acknowledged = chunk.first_word().filter(|_| chunk.kind == chunk::SACK);
                association.misses += u32::from(acknowledged.is_some_and(|tsn| {
                    association.windows[half.direction ^ 1].acknowledges_unseen(tsn)
                }));
            }
        }
    }

    /// An INIT ACK, an ABORT or a SHUTDOWN COMPLETE, after which a packet has nothing.
    #[cold]
    fn read_last_chunk(&mut self, chunk: &Chunk<'_>, sctp: &Sctp<'_>, route: &Route) {
        let reverse = |tag| tag_hash(&self.seed, [sctp.ports[1], sctp.ports[0]], tag);
        if chunk.kind == chunk::INIT_ACK {
            chunk
                .first_word()
                .inspect(|&tag| self.associations.begin_handshake(route, reverse(tag)));
            return;
        }
        let ended = if chunk.tag_is_reflected() {
            // RFC 9260 8.5.1: it counts only with the tag that its receiver sends.
            self.associations.of_sender(route, reverse(sctp.tag))
        } else {
            self.associations.search(route, || None)
        };
        ended.inspect(|half| self.associations.close(half.place));
    }

    #[inline(never)]
    fn read_data(
        &mut self,
        arrival: &Arrival<'_>,
        half: Half,
        protocol: Option<&'static Protocol>,
        site: &Site<'_>,
        scopes: &Scopes,
        records: &mut Records,
    ) {
        let (data, Some(association)) = (site.data, self.associations.slab.get_mut(half.place))
        else {
            return;
        };
        association.last_seen = records.now;
        let novelty = association.windows[half.direction].see(data.tsn);
        let Some(protocol) =
            protocol.or_else(|| association.protocol.filter(|_| data.continues_interleaved()))
        else {
            return;
        };
        let whole = data.begins && data.ends;
        let joined = match novelty {
            _ if whole => None,
            Novelty::New => {
                let flow = u64::from(association.serial) << 17
                    | u64::from(data.stream) << 1
                    | half.direction as u64;
                let (flow, place) =
                    data.interleaving().map_or((flow, data.tsn), |(message, piece)| {
                        (self.seed.hash_pair(flow, message).0, piece)
                    });
                let piece = Piece {
                    flow,
                    span: [place, place.wrapping_add(1)],
                    begins: data.begins,
                    ends: data.ends,
                    octets: data.payload,
                    label: Label { place: half.place, system: protocol.system },
                };
                let Some(joined) = self.messages.add(piece, records.now) else {
                    return self.note_lost_messages(records);
                };
                Some(joined)
            }
            Novelty::Repeated => {
                return skip(records, arrival, protocol, "", Reason::Retransmission);
            }
            _ => return skip(records, arrival, protocol, "", Reason::Incomplete),
        };
        let octets = joined.as_deref().unwrap_or(data.payload);
        if let Some(message) = protocol.message(octets) {
            let (mut scratch, mut pdu) = (Scratch(&mut self.scratch), Pdu::EMPTY);
            match pdu.read(protocol, octets, &mut scratch) {
                _ if message.uplink.is_some_and(|uplink| !arrival.side.admits(uplink)) => {
                    skip(records, arrival, protocol, message.name, Reason::WrongSide)
                }
                None if novelty == Novelty::New => {
                    // What it said of some phone is unknown. An indication holds no NAS, and replaces nothing if cut.
                    association.misses += u32::from(message.role != Role::Indication);
                    skip(records, arrival, protocol, message.name, Reason::Malformed);
                }
                None => {}
                Some(pdu) => {
                    if association.scope.is_none()
                        && let Some(uplink) = message.uplink
                    {
                        let core = half.direction ^ usize::from(uplink);
                        let ran = association.addresses[core ^ 1].0;
                        association.protocol = Some(protocol);
                        association.scope = Some((
                            scopes.core(association.addresses[core], association.vlans),
                            Peer::of(self.seed.hash_wide(ran).0),
                        ));
                    }
                    let (node, peer) = association.scope.unwrap_or_default();
                    let cause = records.cause(arrival.number, peer, message.name);
                    let site = Some(site).filter(|_| whole && !arrival.reassembled);
                    let mut delivery = Delivery {
                        protocol,
                        message,
                        pdu,
                        scratch,
                        cause,
                        node,
                        tsn: data.tsn,
                        place: half.place,
                        association,
                        site,
                        regrower: &mut self.regrower,
                    };
                    match novelty {
                        Novelty::New => self.ues.deliver(&mut delivery, records),
                        Novelty::Repeated => self.ues.repeat(&mut delivery, records),
                        Novelty::Unknown => {
                            records.delete_unfollowed(protocol, message, pdu, node, cause)
                        }
                    }
                }
            }
        }
        joined.into_iter().for_each(|buffer| self.messages.recycle(buffer));
    }

    /// Reads a packet that cannot reach its association's worker, for the deletions in it alone.
    /// That worker learns of the miss from the peer's SACK.
    pub fn read_deletions(
        &mut self,
        arrival: &Arrival<'_>,
        scopes: &Scopes,
        records: &mut Records,
    ) {
        let chunks = arrival.sctp.chunks();
        for data in chunks.filter_map(|chunk| chunk.data()).filter(|data: &Data<'_>| data.begins) {
            let Some(protocol) = Protocol::of(data.protocol, arrival.sctp.ports) else {
                continue;
            };
            let message = protocol
                .message(data.payload)
                .filter(|message| message.uplink.is_some_and(|uplink| arrival.side.admits(uplink)));
            if let Some((message, pdu)) =
                message.zip(Pdu::parse(protocol, data.payload, &mut Scratch(&mut self.scratch)))
            {
                let core = arrival.packet.addresses()[usize::from(message.uplink == Some(true))];
                let cause = records.cause(arrival.number, Peer::CONTROL, message.name);
                records.delete_unfollowed(
                    protocol,
                    message,
                    &pdu,
                    scopes.core(core, arrival.packet.vlans),
                    cause,
                );
            }
        }
    }

    /// Looks at up to `count` of each kind of state.
    pub fn expire(&mut self, count: usize, records: &mut Records) {
        let before = records.now.saturating_sub(self.ttl);
        self.associations.expire(count, before);
        self.messages.expire(count, records.now);
        self.note_lost_messages(records);
        let Associations { slab, last_abandoned, .. } = &self.associations;
        self.ues.expire(count, before, *last_abandoned, |place| slab.get(place), records);
    }

    /// A message that was never joined is one that its association has missed.
    fn note_lost_messages(&mut self, records: &mut Records) {
        for Label { place, system } in self.messages.drain_lost() {
            let counters = &mut records.post.reporter.counters;
            counters.count(system, Outcome::Skipped, Some(Reason::Incomplete), 1);
            if let Some(association) = self.associations.slab.get_mut(place) {
                association.misses = association.misses.wrapping_add(1);
            }
        }
    }

    pub fn read_counters(&self, counters: &mut Counters) {
        counters[Counter::AssociationsEvicted] = self.associations.evicted;
        counters[Counter::FragmentsMade] = self.regrower.fragments_made;
        counters[Gauge::Associations] = self.associations.slab.len() as u64;
        counters[Gauge::Connections] = self.ues.len() as u64;
        counters[Gauge::ReassemblyOctets] += self.messages.octets() as u64;
    }
}

fn skip(
    records: &mut Records,
    arrival: &Arrival<'_>,
    protocol: &Protocol,
    message: &'static str,
    reason: Reason,
) {
    let cause = records.cause(arrival.number, Peer::CONTROL, message);
    records.post.reporter.skipped(About::nobody(protocol.system, &cause), reason, None);
}
