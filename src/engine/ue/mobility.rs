//! A connection that continues another takes its phone, from whichever worker has it.

use super::connections::Connections;
use super::handler::ConnectionHandler;
use super::topology::{CoreRelation, Topology};
use crate::cache::{Flags, Guti, Invalidation, Peer, Seed, TunnelChange};
use crate::engine::mail::phone::{Acceptance, PhoneContext, Seen};
use crate::engine::mail::ue::{Sought, Source, WorkerMessage};
use crate::engine::sctp::Home;
use crate::engine::store::Records;
use crate::types::{Access, Key, Node, SECOND, Stamp, devices_differ};
use foldhash::fast::RandomState;
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::num::NonZeroU64;

/// The most searches that wait for other workers, and how long each does.
const MOST_SEARCHES: usize = 4096;
const SEARCH_LIFE: Stamp = SECOND;
/// TS 24.501 10.2: a phone gives up its request after this long.
const FIRST_REPLY: Stamp = 15 * SECOND;
/// The most associations of one radio node that are searched.
const MOST_HOMES: usize = 32;

/// A question to the other workers.
pub struct Search {
    /// The place of the connection that asked, and when it was opened. None while its first message waits.
    pub target: Option<(u32, Stamp)>,
    pub awaited: usize,
    /// What has not yet reached the target.
    pub best: Sought,
    asked: Stamp,
}

#[derive(Default)]
pub struct Mobility {
    pub searches: HashMap<Source, Search, RandomState>,
    /// The associations of each radio node, and the radio node at each association's place.
    homes: HashMap<u64, SmallVec<[(Home, Node); 2]>, RandomState>,
    radio_nodes: HashMap<u32, u64, RandomState>,
}

pub fn container_hash(container: &[u8], seed: &Seed) -> NonZeroU64 {
    let (words, tail) = container.as_chunks();
    let words =
        words.iter().copied().map(u64::from_le_bytes).chain(tail.iter().copied().map(u64::from));
    NonZeroU64::MIN | words.fold(0, |hash, word| seed.hash(hash ^ word).0)
}

impl Mobility {
    pub fn note_home(&mut self, radio_node: u64, home: Home, core: Node) {
        if let Some(former) = self.radio_nodes.insert(home.place, radio_node)
            && let Some(homes) = self.homes.get_mut(&former)
        {
            homes.retain(|(other, _)| other.place != home.place);
            if homes.is_empty() {
                self.homes.remove(&former);
            }
        }
        let homes = self.homes.entry(radio_node).or_default();
        if homes.len() < MOST_HOMES {
            homes.push((home, core));
        }
    }

    /// Asks the other workers. False if some cannot be asked.
    pub fn ask(
        &mut self,
        source: Source,
        target: Option<(u32, Stamp)>,
        best: Sought,
        records: &mut Records,
    ) -> bool {
        if self.searches.len() >= MOST_SEARCHES {
            self.searches.retain(|_, search| records.now < search.asked + SEARCH_LIFE);
        }
        if self.searches.len() >= MOST_SEARCHES {
            return false;
        }
        let awaited = records.outboxes.broadcast(|| WorkerMessage::Seek(source));
        let earlier = self
            .searches
            .get(&source)
            .filter(|search| records.now < search.asked + SEARCH_LIFE)
            .map_or(0, |search| search.awaited);
        self.searches.insert(
            source,
            Search { target, awaited: awaited + earlier, best, asked: records.now },
        );
        awaited + 1 == records.outboxes.workers()
    }

    /// Gives up this worker's connection that `source` names.
    pub fn hand_on(
        &self,
        source: Source,
        connections: &mut Connections,
        topology: &Topology,
        now: Stamp,
    ) -> Sought {
        let mut is_ambiguous = false;
        let place = match source {
            Source::Container(hash) => {
                connections.by_container.get(hash.get()).map(|(place, is_shared)| {
                    is_ambiguous = is_shared;
                    place
                })
            }
            Source::CoreId { system, core, id } => {
                let at = |node| connections.with_core_key(Connections::core_key(system, node, id));
                let alike = |wanted| {
                    topology
                        .alike(core)
                        .filter(|&(_, relation)| relation == wanted)
                        .find_map(|(node, _)| at(node))
                };
                let Some((place, _)) = at(core).or_else(|| alike(CoreRelation::Same)) else {
                    return alike(CoreRelation::Unknown)
                        .and_then(|(_, connection)| connection.phone.followed_key())
                        .map_or(Sought::Nothing, Sought::Possible);
                };
                Some(place)
            }
            // TS 23.502 4.2.7.2.1: a radio node's ids are unique over all of its associations.
            Source::RanId { system, core, radio_node, id, core_id } => {
                self.homes.get(&radio_node).into_iter().flatten().find_map(|&(home, node)| {
                    let (place, connection) =
                        connections.with_serial_and_ran_id(home.serial, id)?;
                    let same_id = connection.core_key().map(|key| {
                        Some(key) == core_id.map(|id| Connections::core_key(system, node, id))
                    });
                    let fits = matches!(
                        (topology.relation(core, node), same_id),
                        (CoreRelation::Same | CoreRelation::Unknown, None | Some(true))
                    );
                    // One that still waits for the core's first message has not waited long.
                    (fits
                        && connection.system == system
                        && (same_id.is_some() || now < connection.last_seen + FIRST_REPLY))
                        .then_some(place)
                })
            }
        };
        let Some((place, connection)) =
            place.and_then(|place| Some((place, connections.slab.get(place)?)))
        else {
            return Sought::Nothing;
        };
        let (mut phone, opened) = (connection.phone, connection.opened);
        match source {
            Source::Container(_) => connections.set_container(place, None),
            // TS 36.413 8.4.4: the core sends the source no release after a path switch.
            _ => connections.close(place),
        }
        if is_ambiguous
            || phone.acceptance != Acceptance::Accepted && !matches!(source, Source::RanId { .. })
        {
            phone.disbelieve();
        }
        Sought::Found(phone, opened)
    }
}

/// The phone goes on under a connection that does not know its record.
pub fn orphan(phone: &PhoneContext, records: &mut Records) {
    if let Some(key) = phone.followed_key().or(phone.temporary) {
        let cause = records.cause(0, Peer::CONTROL, "");
        records.mark(
            key,
            cause,
            Invalidation { core_pool: phone.core_pool, ..Invalidation::GUTI_MAY_HAVE_CHANGED },
        );
    }
}

/// The phone of this record may go on under a connection that does not know it.
pub fn doubt(key: Key, records: &mut Records) {
    let cause = records.cause(0, Peer::CONTROL, "");
    records.mark(
        key,
        cause,
        Invalidation::flags(
            Flags::UNCONFIRMED | Flags::GUTI_MAY_HAVE_CHANGED,
            Flags::GUTI_CONFIRMED,
        ),
    );
}

/// Takes the phone of a connection that was opened at `opened`.
pub fn inherit(
    handler: &mut ConnectionHandler<'_>,
    source: Source,
    phone: &PhoneContext,
    opened: Stamp,
) {
    let (own, mut phone) = (handler.connection.phone, *phone);
    let is_other_phone = devices_differ(own.device, phone.device)
        || own.security.zip(phone.security).is_some_and(|(a, b)| a != b);
    match (Some(handler.connection.inherited).filter(|&first| first != 0), source) {
        // A core id that was used again belongs to its newest connection.
        (Some(first), Source::CoreId { .. }) if first > opened => return,
        (None, _) if own.acceptance == Acceptance::Accepted => {
            return orphan(&phone, handler.records);
        }
        (Some(_), Source::Container(_)) => {
            handler.lose_sight();
            orphan(&phone, handler.records);
            phone.disbelieve();
        }
        _ if is_other_phone => phone = PhoneContext::default(),
        _ => {}
    }
    phone.device = if own.device == 0 { phone.device } else { own.device };
    phone.security = own.security.or(phone.security);
    if !matches!(source, Source::RanId { .. }) {
        // TS 23.401 4.3.5.3: a connection does not move between NB-IoT and wideband cells.
        if phone.acceptance == Acceptance::Accepted
            && ![own.access, phone.access].contains(&Access::Non3gpp)
        {
            handler.topology.note_same_access(
                own.access,
                phone.access,
                &mut handler.records.outboxes,
            );
        }
        phone.access = own.access;
    }
    // The target may have heard from the core or the phone before the source's worker replied.
    let is_first = std::mem::replace(&mut handler.connection.inherited, opened) == 0;
    let has_tunnels = is_first && !own.tunnels.is_empty();
    if has_tunnels {
        (phone.tunnels, phone.gateway) = (own.tunnels.before(phone.tunnels), own.gateway);
    }
    let has_counted = is_first && own.count.is_known();
    if has_counted {
        if !own.request_count.follows(phone.count) || own.seen.contains(Seen::COUNT_GAP) {
            phone.seen |= Seen::COUNT_GAP;
        }
        (phone.count, phone.guti) = (
            own.count.completed_by(phone.count),
            if phone.guti == Guti::Unchanged { phone.guti } else { Guti::MayHaveChanged },
        );
    }
    handler.connection.phone = phone;
    if own.seen.contains(Seen::UNREADABLE_NAS) && is_first {
        handler.lose_sight();
    }
    let tunnels =
        if has_tunnels { TunnelChange::Foremost(own.tunnels) } else { TunnelChange::None };
    if handler.connection.pending.is_some() {
        handler.write(None, Flags::empty(), Flags::empty(), tunnels);
    } else if has_tunnels || has_counted {
        handler.track(tunnels, None);
    }
}
