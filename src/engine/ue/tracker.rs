//! Opens UE connections, carries their phones through handovers, and ends them.

use super::connection::{Connection, Start};
use super::connections::Connections;
use super::handler::ConnectionHandler;
use super::mobility::{self, Mobility};
use super::statistics::Statistics;
use super::topology::Topology;
use crate::cache::{Cause, Flags, Invalidation, Peer};
use crate::engine::counters::Counter;
use crate::engine::mail::phone::Acceptance;
use crate::engine::mail::ue::{Fact, Sought, Source, WorkerMessage};
use crate::engine::sctp::{Association, Delivery, Home, Incoming};
use crate::engine::store::Records;
use crate::types::Stamp;
use crate::wire::ap::{self, Field, Message, Role};
use std::sync::Arc;

pub struct ConnectionTracker {
    pub(super) connections: Connections,
    pub(super) mobility: Mobility,
    pub topology: Topology,
    pub(super) statistics: Arc<Statistics>,
}

/// Whether the core may send this on another association than the phone's first message came on.
pub(super) fn may_have_moved(role: Role) -> bool {
    matches!(
        role,
        Role::ContextSetup | Role::Check | Role::ConnectionEstablishment | Role::DownlinkNas
    )
}

pub(super) fn radio_node_hash(association: &Association, records: &Records) -> u64 {
    records.outboxes.seed.hash_wide(association.ran_address().0).0 ^ association.vlans
}

/// Changes whenever a message about a connection of the association may have been missed.
#[inline(always)]
pub(super) fn misses(association: &Association, records: &Records) -> u32 {
    association.misses.wrapping_add(records.shard.trust().lost_moves())
}

impl ConnectionTracker {
    pub(super) fn new(limit: usize, statistics: Arc<Statistics>, records: &Records) -> Self {
        Self {
            connections: Connections::new(limit, records.outboxes.seed),
            mobility: Mobility::default(),
            topology: Topology::new(records.scopes.named()),
            statistics,
        }
    }

    /// Takes in what an earlier run has learned.
    pub fn restore(&mut self, fact: &Fact) {
        if let Fact::KeepsTunnels(gateway, keeps) = *fact {
            self.statistics.restore(gateway, keeps);
        }
        self.topology.learn(fact);
    }

    pub fn connection_count(&self) -> usize {
        self.connections.slab.len()
    }

    /// Ends a connection of which nothing has been missed or is awaited. None for any other.
    #[inline(always)]
    pub(super) fn release(&mut self, incoming: &Incoming<'_, '_>, records: &Records) -> Option<()> {
        let (pdu, association) = (incoming.pdu, &*incoming.association);
        association.growth.is_idle().then_some(())?;
        let key = Connections::core_key(
            pdu.protocol.system,
            incoming.core(),
            pdu.core_id(Field::CoreId)?,
        );
        let (place, connection) = self.connections.with_ran_id(incoming.home(), pdu.ran_id()?)?;
        if connection.core_key() != Some(key)
            || connection.began_after(incoming.tsn())
            || connection.misses != misses(association, records)
            || connection.container.is_some()
        {
            std::hint::cold_path();
            return None;
        }
        self.connections.close_without_handover(place);
        Some(())
    }

    #[inline(always)]
    fn handler<'a>(
        &'a mut self,
        place: u32,
        cause: &'a Cause,
        records: &'a mut Records,
    ) -> Option<ConnectionHandler<'a>> {
        let connection = self.connections.slab.get_mut(place)?;
        Some(ConnectionHandler {
            connection,
            cause,
            records,
            topology: &mut self.topology,
            statistics: &self.statistics,
        })
    }

    /// The connection that a message is of. One whose start was missed is opened here, without an identity.
    #[inline(never)]
    pub(super) fn connection_of(
        &mut self,
        delivery: &Delivery<'_, '_>,
        ran_id: Option<u32>,
        core: Option<u64>,
        misses: u32,
        records: &mut Records,
    ) -> Option<u32> {
        let place = self.connection_named(delivery, ran_id, core, misses, records)?;
        if let Some(id) = delivery.pdu.core_id(Field::NewCoreId) {
            self.connections
                .set_core_key(place, Connections::core_key(delivery.system(), delivery.core, id));
        }
        Some(place)
    }

    fn connection_named(
        &mut self,
        delivery: &Delivery<'_, '_>,
        ran_id: Option<u32>,
        core: Option<u64>,
        misses: u32,
        records: &mut Records,
    ) -> Option<u32> {
        let (Message { role, uplink, .. }, pdu, home) =
            (delivery.message(), delivery.pdu, delivery.home());
        let (role, is_uplink) = (*role, *uplink == Some(true));
        let by_ran = ran_id.and_then(|ran_id| self.connections.with_ran_id(home, ran_id));
        if let Some((place, connection)) = by_ran {
            if is_uplink && connection.began_after(delivery.tsn()) {
                return None;
            }
            if !matches!(
                role,
                Role::InitialUe
                    | Role::PathSwitch
                    | Role::HandoverRequest
                    | Role::HandoverAcknowledge
            ) {
                match core {
                    Some(key) if !connection.has_or_had_core_key(key) => {
                        if connection.core_key().is_none() || pdu.has(Field::OldAmf) {
                            self.connections.set_core_key(place, key);
                            return Some(place);
                        }
                    }
                    _ => return Some(place),
                }
            }
        }

        let is_named_by_core = role == Role::HandoverAcknowledge
            || ran_id.is_none() && !matches!(role, Role::HandoverRequest | Role::InitialUe);
        let by_core =
            core.filter(|_| is_named_by_core).and_then(|core| self.connections.with_core_key(core));
        let known = by_core.filter(|(_, connection)| {
            connection.home == home && (ran_id.is_none() || connection.ran_id().is_none())
        });
        let place = match known {
            Some((place, _)) => place,
            None if matches!(role, Role::ReleaseComplete | Role::Abandon)
                || ran_id.is_none() && core.is_none() =>
            {
                return None;
            }
            None => {
                if self.connections.slab.is_full() {
                    self.make_room(home, records);
                }
                let (system, node, now) = (delivery.system(), delivery.core, delivery.cause.stamp);
                self.connections.open(Start { system, node, home, misses, now })
            }
        };
        if let Some(ran_id) = ran_id {
            let is_first =
                matches!(role, Role::InitialUe | Role::PathSwitch | Role::HandoverAcknowledge);
            if may_have_moved(role) {
                self.take_from_other_association(place, ran_id, delivery, records);
            }
            self.connections.set_ran_id(place, ran_id, is_first.then_some(delivery.tsn()));
        }
        if let Some(core) = core {
            self.connections.set_core_key(place, core);
        }
        Some(place)
    }

    #[cold]
    fn make_room(&mut self, home: Home, records: &mut Records) {
        if let Some(victim) = self.connections.victim(home) {
            self.give_up(victim, records);
            records.outboxes.reporter.counters[Counter::ConnectionsEvicted] += 1;
        }
    }

    #[cold]
    fn take_from_other_association(
        &mut self,
        place: u32,
        id: u32,
        delivery: &Delivery<'_, '_>,
        records: &mut Records,
    ) {
        let (radio_node, core_id) =
            (radio_node_hash(delivery.association, records), delivery.pdu.core_id(Field::CoreId));
        let source = Source::RanId {
            system: delivery.system(),
            core: delivery.core,
            radio_node,
            id,
            core_id,
        };
        let sought = match self.mobility.searches.remove(&source) {
            Some(search) => search.best,
            None => {
                self.mobility.hand_on(source, &mut self.connections, &self.topology, records.now)
            }
        };
        if let (Sought::Found(phone, opened), Some(handler)) =
            (sought, &mut self.handler(place, delivery.cause, records))
        {
            mobility::inherit(handler, source, &phone, opened);
        }
    }

    /// A handover or a path switch.
    #[inline(always)]
    pub(super) fn note_move(
        &mut self,
        role: Role,
        place: u32,
        delivery: &mut Delivery<'_, '_>,
        records: &mut Records,
    ) {
        let container = delivery
            .pdu
            .get_long(Field::Container, &mut delivery.scratch)
            .map(|octets| mobility::container_hash(octets, &records.outboxes.seed));
        let source = match role {
            Role::HandoverRequired => return self.connections.set_container(place, container),
            Role::HandoverRequest => container.map(Source::Container),
            _ => delivery.pdu.core_id(Field::SourceCoreId).map(|id| Source::CoreId {
                system: delivery.system(),
                core: delivery.core,
                id,
            }),
        };
        let Some(source) = source else { return };
        let sought =
            self.mobility.hand_on(source, &mut self.connections, &self.topology, records.now);
        let Some(handler) = &mut self.handler(place, delivery.cause, records) else { return };
        if let Sought::Found(phone, opened) = &sought {
            mobility::inherit(handler, source, phone, *opened);
        }
        let target = Some((place, handler.connection.opened));
        if handler.records.outboxes.workers() == 1 {
            return self.end_search(target, &sought, records);
        }
        handler.connection.awaits_source = true;
        if !self.mobility.ask(source, target, sought, records) {
            self.end_search(target, &sought, records);
            // The source of a handover finds out by itself, at its release.
            if matches!(source, Source::CoreId { .. }) {
                records.shard.trust().lose_move();
            }
        }
    }

    fn end_search(&mut self, target: Option<(u32, Stamp)>, best: &Sought, records: &mut Records) {
        let cause = records.cause(0, Peer::CONTROL, "");
        let handler = target.and_then(|(place, opened)| {
            self.handler(place, &cause, records)
                .filter(|handler| handler.connection.opened == opened)
        });
        let has_source = handler.is_some_and(|mut handler| {
            handler.connection.awaits_source = false;
            if handler.connection.phone.acceptance == Acceptance::Unknown {
                handler.displace_tunnels();
            }
            handler.connection.inherited != 0
        });
        if let (Sought::Possible(key), false) = (best, has_source) {
            mobility::doubt(*key, records);
        }
    }

    /// Takes in another worker's message.
    pub fn handle_message(&mut self, worker: usize, message: WorkerMessage, records: &mut Records) {
        match message {
            WorkerMessage::Fetch { locator, ticket } => records.reply(worker, locator, ticket),
            WorkerMessage::Fetched { ticket, found, version } => {
                records.outboxes.fetched.take_reply(ticket, found, version)
            }
            WorkerMessage::Learned(fact) => _ = self.topology.learn(&fact),
            WorkerMessage::Seek(source) => {
                let sought = self.mobility.hand_on(
                    source,
                    &mut self.connections,
                    &self.topology,
                    records.now,
                );
                if let (false, Sought::Found(phone, _)) = (
                    records.outboxes.send_message(worker, WorkerMessage::Sought(source, sought)),
                    sought,
                ) {
                    mobility::orphan(&phone, records);
                }
            }
            WorkerMessage::Sought(source, sought) => self.take_reply(source, sought, records),
        }
    }

    fn take_reply(&mut self, source: Source, sought: Sought, records: &mut Records) {
        let search = self.mobility.searches.get_mut(&source).map(|search| {
            search.awaited = search.awaited.saturating_sub(1);
            if !matches!(
                (&sought, &search.best),
                (Sought::Nothing, _) | (Sought::Possible(_), Sought::Found(..))
            ) {
                search.best = sought;
            }
            (search.target, search.awaited)
        });
        if let Some((None, _)) = search {
            return;
        }
        let target = search.and_then(|(target, _)| target);
        if let Sought::Found(phone, opened) = &sought {
            let cause = records.cause(0, Peer::CONTROL, "");
            match target.and_then(|(place, opened)| {
                self.handler(place, &cause, records)
                    .filter(|handler| handler.connection.opened == opened)
            }) {
                Some(mut handler) => mobility::inherit(&mut handler, source, phone, *opened),
                None => mobility::orphan(phone, records),
            }
        }
        if let Some((_, 0)) = search
            && let Some(search) = self.mobility.searches.remove(&source)
        {
            self.end_search(target, &search.best, records);
        }
    }

    /// Stops following a connection that may go on. What its phone says next will not reach its record.
    #[cold]
    fn give_up(&mut self, place: u32, records: &mut Records) {
        let cause = records.cause(0, Peer::CONTROL, "");
        if let Some(mut handler) = self.handler(place, &cause, records) {
            if handler.connection.phone.acceptance == Acceptance::Accepted {
                handler.mark(Invalidation::flags(Flags::UNCONFIRMED, Flags::empty()));
            }
            handler.lose_track();
        }
        self.connections.close(place);
    }

    #[cold]
    pub(super) fn reset(&mut self, delivery: &mut Delivery<'_, '_>) {
        let (home, system, node, connections) =
            (delivery.home(), delivery.system(), delivery.core, &mut self.connections);
        let listed = delivery.pdu.get(Field::ResetType).map(|value| {
            ap::setup::reset_list(delivery.pdu.protocol, value, |core, ran| {
                let by_core = core.and_then(|id| {
                    connections.with_core_key(Connections::core_key(system, node, id))
                });
                let found = ran.map_or(by_core, |id| connections.with_ran_id(home, id as u32));
                if let Some((place, _)) = found.filter(|(_, connection)| connection.home == home) {
                    connections.close(place);
                }
            })
        });
        delivery.association.resets += u32::from(listed != Some(Ok(true)));
    }

    /// Forgets connections that were last seen `before`, or whose association is gone or has been reset.
    /// Up to `abandoned`, an association may be gone without having ended.
    pub fn expire<'a>(
        &mut self,
        count: usize,
        before: Stamp,
        (association, abandoned): (impl Fn(u32) -> Option<&'a Association>, Stamp),
        records: &mut Records,
    ) {
        for place in self.connections.slab.round(count) {
            let Some(&Connection { home, last_seen, misses: seen, .. }) =
                self.connections.slab.get(place)
            else {
                continue;
            };
            match association(home.place)
                .filter(|association| association.home(home.place) == home && last_seen >= before)
            {
                None => {
                    if last_seen < before || last_seen <= abandoned {
                        self.give_up(place, records)
                    } else {
                        self.connections.close(place)
                    }
                    records.outboxes.reporter.counters[Counter::ConnectionsExpired] += 1;
                }
                Some(association) if misses(association, records) != seen => {
                    let (misses, cause) =
                        (misses(association, records), records.cause(0, Peer::CONTROL, ""));
                    self.handler(place, &cause, records)
                        .into_iter()
                        .for_each(|mut handler| handler.catch_up(misses));
                }
                Some(_) => {}
            }
        }
    }
}
