//! Leads each S1AP and NGAP message to its connection and its rule.

use super::answers::note_answer;
use super::connections::{Connection, Connections, Start};
use super::handler::ConnectionHandler;
use super::mobility::{self, Mobility};
use super::paging::LastPage;
use super::prefetch::prefetch;
use super::statistics::Statistics;
use super::topology::Topology;
use super::{capabilities, downlink, identity, paging, setup, unfollowed, uplink};
use crate::cache::{Alias, AliasPlace, Cause, Flags, Invalidation, PREFETCHED, Peer};
use crate::engine::counters::Counter;
use crate::engine::mail::phone::{Acceptance, RecordLink};
use crate::engine::mail::ue::{Fact, Sought, Source, WorkerMessage};
use crate::engine::sctp::{Application, Association, Coming, Delivery, Home, Incoming};
use crate::engine::store::Records;
use crate::types::{Node, Reason, Stamp};
use crate::wire::ap::bearers::Bearers;
use crate::wire::ap::{self, Field, Message, Pdu, Role};
use std::sync::Arc;

pub struct UeLinks {
    connections: Connections,
    mobility: Mobility,
    last_page: LastPage,
    pub topology: Topology,
    statistics: Arc<Statistics>,
    /// The identities of phones whose records the core's next messages will need.
    expected: Vec<AliasPlace>,
}

/// What is known of a message, for the frequent ones at compile time.
#[derive(Clone, Copy)]
struct Known {
    role: Role,
    is_uplink: bool,
    /// Nobody watches, the message is whole, and its association's notes are up to date.
    is_usual: bool,
}

type Rule = fn(&mut UeLinks, &mut Delivery<'_, '_>, &mut Records);

/// Compiles the rules once more for each frequent role, without the tests that do not apply to it.
macro_rules! frequent {
    ($($role:ident, $is_uplink:literal => $name:ident;)*) => {
        /// By role, for a usual message.
        static RULES: [Rule; Role::COUNT] = {
            let mut rules: [Rule; _] = [UeLinks::deliver_any; _];
            $(rules[Role::$role as usize] = $name;)*
            rules
        };

        $(fn $name(links: &mut UeLinks, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
            let known = Known { role: Role::$role, is_uplink: $is_uplink, is_usual: true };
            links.deliver_known(known, delivery, records);
        })*
    };
}

frequent! {
    InitialUe, true => initial_ue_message;
    UplinkNas, true => uplink_nas_transport;
    ContextSetupResponse, true => context_setup_response;
    PathSwitch, true => path_switch_request;
    Paging, false => page;
    ContextSetup, false => context_setup_request;
    DownlinkNas, false => downlink_nas_transport;
    Downlink, false => other_downlink;
}

impl Application for UeLinks {
    #[inline(always)]
    fn deliver(&mut self, mut incoming: Incoming<'_, '_>, records: &mut Records) {
        let is_usual = !records.outboxes.reporter.is_watched()
            && incoming.pdu.is_whole
            && incoming.association.notes.version == self.topology.version;
        let rule = match incoming.role() {
            _ if !is_usual => {
                std::hint::cold_path();
                Self::deliver_any
            }
            Role::ReleaseComplete if self.release(&incoming, records).is_some() => return,
            Role::Paging if paging::count_if_filled(incoming.pdu, records) => return,
            Role::Paging => {
                let Some(new) = self.last_page.repeat(incoming, records) else { return };
                incoming = new;
                page
            }
            role => RULES[role as usize],
        };
        incoming.open(records, |delivery, records| rule(self, delivery, records));
    }

    #[inline(always)]
    fn prefetch<'a>(&self, coming: impl Iterator<Item = Coming<'a>>, records: &Records) {
        prefetch(&self.connections, coming, records);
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

/// Has the record of a connection's phone brought near, so that it is here for the core's next message.
#[inline(always)]
fn expect(
    Connection { phone, system, .. }: &Connection,
    expected: &mut Vec<AliasPlace>,
    records: &mut Records,
) {
    if records.outboxes.workers() > 1 {
        identity::is_at_hand(phone, *system, std::iter::empty(), records);
    } else if let Some(alias) =
        phone.temporary.map(Alias::Temporary).filter(|_| expected.len() < PREFETCHED)
    {
        let aliases = &records.shard.commons().aliases;
        let place = aliases.place(alias);
        aliases.line(place).hint();
        expected.push(place);
    }
}

impl UeLinks {
    pub fn new(limit: usize, statistics: Arc<Statistics>, records: &Records) -> Self {
        let (connections, topology) =
            (Connections::new(limit, records.outboxes.seed), Topology::new(records.scopes.named()));
        Self {
            connections,
            mobility: Mobility::default(),
            last_page: LastPage::default(),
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

    /// Ends a connection of which nothing has been missed or is awaited. None for any other.
    #[inline(always)]
    fn release(&mut self, incoming: &Incoming<'_, '_>, records: &Records) -> Option<()> {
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
        self.connections.close_uncontained(place);
        Some(())
    }

    #[inline(never)]
    fn deliver_any(&mut self, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
        let (role, is_uplink) = (delivery.message().role, delivery.message().uplink == Some(true));
        if role != Role::ErrorIndication || delivery.is_from_radio_node() {
            self.deliver_known(Known { role, is_uplink, is_usual: false }, delivery, records);
        }
    }

    #[inline(always)]
    fn deliver_known(
        &mut self,
        known: Known,
        delivery: &mut Delivery<'_, '_>,
        records: &mut Records,
    ) {
        let (Known { role, is_uplink, is_usual }, mark) =
            (known, records.outboxes.reporter.decisions);
        if role.only_answers() || is_uplink && !delivery.association.growth.is_idle() {
            note_answer(role, delivery, records);
            if role.only_answers() {
                return;
            }
        }
        if !is_usual && delivery.association.notes.version != self.topology.version {
            let radio_node = radio_node_hash(delivery.association, records);
            self.mobility.note_home(radio_node, delivery.home(), delivery.core);
            setup::survey(delivery, &mut self.topology, records);
        }
        if !is_usual && !delivery.pdu.is_whole {
            records.outboxes.reporter.skipped(delivery.nobody(), Reason::Malformed, None);
        }
        match role {
            Role::Setup | Role::ConfigurationUpdate => {
                setup::radio_node(delivery, &mut self.topology, records)
            }
            Role::CoreConfiguration => setup::core_node(delivery, &mut self.topology, records),
            Role::Reset => self.reset(delivery),
            Role::Paging => paging::page(delivery, &mut self.last_page, &self.topology, records),
            Role::InformationTransfer => {
                paging::information_transfer(delivery, &self.topology, records)
            }
            Role::IdMapping => {
                let about = delivery.nobody();
                capabilities::report_each(delivery, false, about, &mut records.outboxes.reporter);
            }
            _ => self.deliver_to_connection(known, delivery, records),
        }
        if !is_usual {
            records.outboxes.reporter.passed(delivery.nobody(), mark);
        }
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

    #[inline(always)]
    fn deliver_to_connection(
        &mut self,
        known: Known,
        delivery: &mut Delivery<'_, '_>,
        records: &mut Records,
    ) {
        let (Known { role, is_usual, .. }, mark) = (known, records.outboxes.reporter.decisions);
        let misses = misses(delivery.association, records);
        let (pdu, home, cause) = (delivery.pdu, delivery.home(), delivery.cause);
        let ran_id = pdu.ran_id();
        let core = pdu
            .core_id(Field::CoreId)
            .map(|id| Connections::core_key(delivery.system(), delivery.core, id));
        let usual = match (role, ran_id, core) {
            _ if !is_usual || pdu.has(Field::NewCoreId) => None,
            (Role::InitialUe | Role::PathSwitch, Some(id), None) => {
                let start = Start {
                    system: delivery.system(),
                    node: delivery.core,
                    home,
                    misses,
                    now: cause.stamp,
                };
                self.connections.open_if_unused(start, id, delivery.tsn())
            }
            (Role::InitialUe | Role::PathSwitch, ..) => None,
            (_, Some(id), Some(core)) => self.connections.with_both_ids(
                home,
                id,
                core,
                known.is_uplink.then_some(delivery.tsn()),
            ),
            _ => None,
        };
        let (place, connection) = if let Some(usual) = usual {
            usual
        } else {
            std::hint::cold_path();
            let place = self.connection_of(delivery, ran_id, core, misses, records);
            let Some(found) =
                place.and_then(|place| Some((place, self.connections.slab.get_mut(place)?)))
            else {
                return unfollowed::deliver(delivery, records);
            };
            found
        };
        let (topology, statistics, expected) =
            (&mut self.topology, &*self.statistics, &mut self.expected);
        connection.last_seen = records.now;
        let handler = &mut ConnectionHandler { connection, cause, records, topology, statistics };
        handler.catch_up(misses);
        match role {
            Role::InitialUe => {
                uplink::initial_message(handler, delivery);
                expect(handler.connection, expected, handler.records);
            }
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
            | Role::Downlink => downlink::handle(role, handler, delivery),
            _ => {}
        }
        if !is_usual && handler.records.outboxes.reporter.is_watched() {
            handler.tell(|reporter, about| reporter.passed(about, mark));
        }
        match role {
            Role::ReleaseComplete | Role::Abandon => self.connections.close(place),
            Role::HandoverRequired | Role::HandoverRequest | Role::PathSwitch => {
                self.note_move(role, place, delivery, records)
            }
            _ => {}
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
        self.last_page.end();
    }

    /// The connection that a message is of. One whose start was missed is opened here, without an identity.
    #[inline(never)]
    fn connection_of(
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
    fn note_move(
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
    fn reset(&mut self, delivery: &mut Delivery<'_, '_>) {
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
