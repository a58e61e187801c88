//! Leads each S1AP and NGAP message to its connection and its rule.

use super::connections::{Connection, Connections};
use super::handler::ConnectionHandler;
use super::mobility::{self, Mobility};
use super::statistics::Statistics;
use super::topology::Topology;
use super::{capabilities, downlink, identity, paging, setup, unfollowed, uplink};
use crate::cache::{Alias, Cause, Flags, Invalidation, PREFETCHED, Peer};
use crate::engine::counters::Counter;
use crate::engine::mail::phone::{Acceptance, RecordLink};
use crate::engine::mail::ue::{Fact, Sought, Source, WorkerMessage};
use crate::engine::reporter::About;
use crate::engine::sctp::{Answer, Application, Association, Delivery, Harm, ReplyKey, precedes};
use crate::engine::store::Records;
use crate::types::{Node, Reason, Stamp};
use crate::wire::ap::bearers::Bearers;
use crate::wire::ap::{self, Field, Message, Pdu, Role, values};
use std::sync::Arc;

pub struct UeLinks {
    connections: Connections,
    mobility: Mobility,
    pub topology: Topology,
    statistics: Arc<Statistics>,
    /// The identities of phones whose records the core's next messages will need.
    expected: Vec<Alias>,
}

impl Application for UeLinks {
    #[inline]
    fn deliver(&mut self, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
        let (role, mark) = (delivery.message.role, records.outboxes.reporter.decisions);
        if role.only_answers()
            || delivery.message.uplink == Some(true) && !delivery.association.growth.is_idle()
        {
            note_answer(delivery, records);
            if role.only_answers() {
                return;
            }
        }
        let notes = &delivery.association.notes;
        if notes.has_news || notes.version != self.topology.version {
            self.mobility.note_home(
                radio_node_hash(delivery.association, records),
                delivery.home,
                delivery.peers.core,
            );
            setup::survey(delivery, &mut self.topology, records);
        }
        if !delivery.pdu.is_whole {
            records.outboxes.reporter.skipped(delivery.nobody(), Reason::Malformed, None);
        }
        match role {
            Role::Setup | Role::ConfigurationUpdate => {
                setup::radio_node(delivery, &mut self.topology, records)
            }
            Role::CoreConfiguration => setup::core_node(delivery, &mut self.topology, records),
            Role::Reset => self.reset(delivery),
            Role::Paging => paging::page(delivery, &self.topology, records),
            Role::InformationTransfer => {
                paging::information_transfer(delivery, &self.topology, records)
            }
            Role::IdMapping => {
                let cause = delivery.cause;
                capabilities::report_each(
                    delivery,
                    false,
                    About::nobody(delivery.system(), &cause),
                    &mut records.outboxes.reporter,
                );
            }
            _ => self.deliver_to_connection(delivery, records),
        }
        if records.outboxes.reporter.is_watched() {
            records.outboxes.reporter.passed(delivery.nobody(), mark);
        }
    }

    fn deliver_out_of_order(
        &mut self,
        message: &Message,
        pdu: &Pdu<'_>,
        core: Node,
        cause: Cause,
        records: &mut Records,
    ) {
        unfollowed::delete(records, message, pdu, core, cause);
    }

    fn is_ready(
        &mut self,
        message: &Message,
        pdu: &Pdu<'_>,
        place: u32,
        association: &Association,
        records: &mut Records,
    ) -> bool {
        let (role, system) = (message.role, pdu.protocol.system);
        // An association's first message has no connection to continue, unless the core has moved it here.
        let core = association.peers.map_or_else(
            || records.scopes.core(association.addresses[0], association.vlans),
            |peers| peers.core,
        );
        if matches!(role, Role::Paging | Role::InformationTransfer) {
            let key = paging::key_named_by(pdu, role, core).filter(|_| {
                role != Role::Paging
                    || !pdu.has(Field::Paging)
                    || records.outboxes.reporter.observations.is_some()
            });
            return key.is_none_or(|key| {
                if key.is_imsi() {
                    records.is_at_hand(records.outboxes.seed.locate(key))
                } else {
                    records.has_holders_at_hand(Alias::Temporary(key))
                }
            });
        }
        let Some(ran_id) = pdu.ran_id() else { return true };
        let phone = match self.connections.with_ran_id(association.home(place), ran_id) {
            Some((_, connection)) if connection.awaits_source => return false,
            Some((_, connection)) => &connection.phone,
            None if !may_have_moved(role) => return true,
            None => {
                let source = Source::RanId {
                    system,
                    core,
                    radio_node: radio_node_hash(association, records),
                    id: ran_id,
                    core_id: pdu.core_id(Field::CoreId),
                };
                if !self.mobility.searches.contains_key(&source) {
                    let own = self.mobility.hand_on(
                        source,
                        &mut self.connections,
                        &self.topology,
                        records.now,
                    );
                    self.mobility.ask(source, None, own, records);
                }
                match self.mobility.searches.get(&source) {
                    Some(mobility::Search {
                        awaited: 0, best: Sought::Found(phone, _), ..
                    }) => phone,
                    search => return search.is_none_or(|search| search.awaited == 0),
                }
            }
        };
        let is_own = matches!(phone.record, RecordLink::Own(_));
        if phone.acceptance == Acceptance::Unknown || !downlink::needs_record(role, pdu, is_own) {
            return true;
        }
        let tunnels = if is_own {
            Default::default()
        } else {
            Bearers::of(pdu).tunnels.before(phone.tunnels)
        };
        identity::is_at_hand(phone, system, tunnels.iter().map(Alias::Tunnel), records)
    }
}

/// Whether the core may send this on another association than the phone's first message came on.
fn may_have_moved(role: Role) -> bool {
    matches!(
        role,
        Role::ContextSetup | Role::Check | Role::ConnectionEstablishment | Role::DownlinkNas
    )
}

fn radio_node_hash(association: &Association, records: &Records) -> u64 {
    records.outboxes.seed.hash_wide(association.ran_address().0).0 ^ association.vlans
}

/// Changes whenever a message about a connection of the association may have been missed.
#[inline(always)]
fn misses(association: &Association, records: &Records) -> u32 {
    association.misses.wrapping_add(records.shard.trust().lost_moves())
}

/// Tells SCTP what a radio node's message says of one that has grown.
#[inline]
fn note_answer(delivery: &mut Delivery<'_, '_>, records: &mut Records) {
    let (pdu, role) = (delivery.pdu, delivery.message.role);
    let answer = match role {
        Role::ContextSetupResponse | Role::CheckResponse => Answer::Success,
        Role::ReleaseComplete => Answer::Release,
        Role::ContextSetupFailure | Role::ErrorIndication => match pdu
            .get(Field::Cause)
            .map(|value| values::cause(pdu.protocol, value))
        {
            _ if pdu.has(Field::CriticalityDiagnostics) => {
                Answer::Failure { harm: Harm::Refused, is_vague: false }
            }
            Some(values::Cause::Other) => Answer::Failure { harm: Harm::Failed, is_vague: false },
            Some(values::Cause::Unspecified) if role == Role::ContextSetupFailure => {
                Answer::Failure { harm: Harm::Failed, is_vague: true }
            }
            _ => Answer::Failure { harm: Harm::Refused, is_vague: false },
        },
        Role::InitialUe | Role::UplinkNas | Role::Indication => Answer::Reply,
        _ => return,
    };
    let key = if role == Role::InitialUe {
        unfollowed::s_tmsi_of(pdu).map(|guti| ReplyKey::Paged(guti.s_tmsi as u32))
    } else {
        pdu.ran_id().map(ReplyKey::Connection)
    };
    if key.is_some() || role == Role::ErrorIndication {
        delivery.answers(key, answer, records);
    }
}

impl UeLinks {
    pub fn new(limit: usize, statistics: Arc<Statistics>, records: &Records) -> Self {
        let (connections, topology) =
            (Connections::new(limit, records.outboxes.seed), Topology::new(records.scopes.named()));
        Self {
            connections,
            mobility: Mobility::default(),
            topology,
            statistics,
            expected: Vec::with_capacity(PREFETCHED),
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

    #[inline(always)]
    fn handler<'a>(
        &'a mut self,
        place: u32,
        cause: Cause,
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

    #[inline(always)]
    fn deliver_to_connection(&mut self, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
        let (role, mark, misses) = (
            delivery.message.role,
            records.outboxes.reporter.decisions,
            misses(delivery.association, records),
        );
        let Some(place) = self.connection_of(delivery, misses, records) else {
            return unfollowed::deliver(delivery, records);
        };
        if role == Role::ReleaseComplete
            && !records.outboxes.reporter.is_watched()
            && self.connections.slab.get(place).is_some_and(|connection| {
                connection.misses == misses && connection.container.is_none()
            })
        {
            return self.connections.close(place);
        }
        if let Some(id) = delivery.pdu.core_id(Field::NewCoreId) {
            self.connections.set_core_key(
                place,
                Connections::core_key(delivery.system(), delivery.peers.core, id),
            );
        }
        let Some(handler) = &mut self.handler(place, delivery.cause, records) else { return };
        handler.connection.last_seen = handler.records.now;
        handler.catch_up(misses);
        match role {
            Role::InitialUe => uplink::initial_message(handler, delivery),
            Role::UplinkNas => uplink::nas_transport(handler, delivery),
            Role::Indication => uplink::indication(handler, delivery),
            Role::CheckResponse => uplink::check_response(handler, delivery),
            // It has been handed over to a target that is not followed.
            Role::ReleaseComplete if handler.connection.container.is_some() => handler.lose_sight(),
            Role::PathSwitch | Role::HandoverRequest => {
                uplink::take_location(handler, delivery);
                downlink::take_evidence(handler, delivery, &Bearers::of(delivery.pdu));
            }
            Role::ContextSetup
            | Role::Check
            | Role::ConnectionEstablishment
            | Role::DownlinkNas
            | Role::Downlink => downlink::handle(handler, delivery),
            _ => {}
        }
        if handler.records.outboxes.reporter.is_watched() {
            handler.tell(|reporter, about| reporter.passed(about, mark));
        }
        match role {
            Role::InitialUe => self.expect(place, records),
            Role::ReleaseComplete | Role::Abandon => self.connections.close(place),
            Role::HandoverRequired | Role::HandoverRequest | Role::PathSwitch => {
                self.note_move(place, delivery, records)
            }
            _ => {}
        }
    }

    /// Has the record of a connection's phone brought near, so that it is here for the core's next message.
    #[inline(always)]
    fn expect(&mut self, place: u32, records: &mut Records) {
        let Some(Connection { phone, system, .. }) = self.connections.slab.get(place) else {
            return;
        };
        if records.outboxes.workers() > 1 {
            identity::is_at_hand(phone, *system, std::iter::empty(), records);
        } else if let Some(alias) =
            phone.temporary.map(Alias::Temporary).filter(|_| self.expected.len() < PREFETCHED)
        {
            records.shard.commons().aliases.line(alias).hint();
            self.expected.push(alias);
        }
    }

    /// Ends a burst.
    #[inline]
    pub fn finish(&mut self, records: &Records) {
        // One miss alone costs no more when it is needed than it would now.
        if self.expected.len() > 1 {
            records.shard.hint_holders(&self.expected);
        }
        self.expected.clear();
    }

    /// The connection that a message is of. One whose start was missed is opened here, without an identity.
    #[inline(always)]
    fn connection_of(
        &mut self,
        delivery: &Delivery<'_, '_>,
        misses: u32,
        records: &mut Records,
    ) -> Option<u32> {
        let (role, pdu, home) = (delivery.message.role, delivery.pdu, delivery.home);
        let ran_id = pdu.ran_id();
        let core = pdu
            .core_id(Field::CoreId)
            .map(|id| Connections::core_key(delivery.system(), delivery.peers.core, id));
        let by_ran = ran_id.and_then(|ran_id| self.connections.with_ran_id(home, ran_id));
        if let Some((place, connection)) = by_ran {
            if delivery.message.uplink == Some(true)
                && connection.first_tsn.is_some_and(|first| precedes(delivery.tsn, first))
            {
                // It is of an earlier connection that had the same id.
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
                    Some(key) if connection.core != core && connection.former_core != core => {
                        if connection.core.is_none() || pdu.has(Field::OldAmf) {
                            self.connections.set_core_key(place, key);
                            return Some(place);
                        }
                    }
                    _ => return Some(place),
                }
            }
        }

        let is_named_by_core =
            role == Role::HandoverAcknowledge || ran_id.is_none() && role != Role::HandoverRequest;
        let by_core =
            core.filter(|_| is_named_by_core).and_then(|core| self.connections.with_core_key(core));
        let known = by_core.filter(|(_, connection)| {
            connection.home == home && (ran_id.is_none() || connection.ran_id.is_none())
        });
        let place = match known {
            Some((place, _)) => place,
            None if matches!(role, Role::ReleaseComplete | Role::Abandon)
                || ran_id.is_none() && core.is_none() =>
            {
                return None;
            }
            None => {
                if let Some(victim) = self.connections.victim(home) {
                    self.give_up(victim, records);
                    records.outboxes.reporter.counters[Counter::ConnectionsEvicted] += 1;
                }
                self.connections.open(
                    delivery.system(),
                    delivery.peers.core,
                    home,
                    misses,
                    delivery.cause.stamp,
                )
            }
        };
        if let Some(ran_id) = ran_id {
            let is_first =
                matches!(role, Role::InitialUe | Role::PathSwitch | Role::HandoverAcknowledge);
            if may_have_moved(role) {
                self.take_from_other_association(place, ran_id, delivery, records);
            }
            self.connections.set_ran_id(place, ran_id, is_first.then_some(delivery.tsn));
        }
        core.inspect(|&core| self.connections.set_core_key(place, core));
        Some(place)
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
            core: delivery.peers.core,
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
    fn note_move(&mut self, place: u32, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
        let container = delivery
            .pdu
            .get_long(Field::Container, &mut delivery.scratch)
            .map(|octets| mobility::container_hash(octets, &records.outboxes.seed));
        let source = match delivery.message.role {
            Role::HandoverRequired => return self.connections.set_container(place, container),
            Role::HandoverRequest => container.map(Source::Container),
            _ => delivery.pdu.core_id(Field::SourceCoreId).map(|id| Source::CoreId {
                system: delivery.system(),
                core: delivery.peers.core,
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
            self.handler(place, cause, records)
                .filter(|handler| handler.connection.opened == opened)
        });
        let has_source = handler.is_some_and(|mut handler| {
            handler.connection.awaits_source = false;
            if handler.connection.phone.acceptance == Acceptance::Unknown {
                handler.displace_tunnels();
            }
            handler.connection.inherited.is_some()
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
                self.handler(place, cause, records)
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
        if let Some(mut handler) = self.handler(place, cause, records) {
            if handler.connection.phone.acceptance == Acceptance::Accepted {
                handler.mark(Invalidation::flags(Flags::UNCONFIRMED, Flags::empty()));
            }
            handler.lose_track();
        }
        self.connections.close(place);
    }

    #[cold]
    fn reset(&mut self, delivery: &mut Delivery<'_, '_>) {
        let (home, system, node, connections) =
            (delivery.home, delivery.system(), delivery.peers.core, &mut self.connections);
        let listed = delivery.pdu.get(Field::ResetType).map(|value| {
            ap::setup::reset_list(delivery.peers.protocol, value, |core, ran| {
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
                    self.handler(place, cause, records)
                        .into_iter()
                        .for_each(|mut handler| handler.catch_up(misses));
                }
                Some(_) => {}
            }
        }
    }
}
