//! S1 and N2: follows each UE connection, files what it teaches under its subscriber, and supplies.

mod connections;
mod downlink;
mod mobility;
mod paging;
mod preload;
mod subject;
mod supply;
mod uplink;
mod visit;

pub use preload::Expected;

use super::Counter;
use super::records::Records;
use super::reporter::About;
use super::sctp::{Association, Regrower, Site, precedes};
use crate::cache::{Cause, Flags, Found, Mark, Peer, Seed};
use crate::types::{Key, Kind, Node, Reason, Stamp};
use crate::wire::ap::{Field, Message, Pdu, Protocol, Role, values};
use crate::wire::aper::Scratch;
use connections::{Connections, Home, Ticket};
use mobility::Source;
use paging::PagingCache;
use subject::{Standing, Subject};
use visit::Visit;

/// A whole message, with what is known of where it came.
pub struct Delivery<'a, 'b> {
    pub protocol: &'static Protocol,
    pub message: &'static Message,
    pub pdu: &'b Pdu<'a>,
    pub scratch: Scratch<'a>,
    pub cause: Cause,
    pub node: Node,
    pub tsn: u32,
    pub place: u32,
    pub association: &'b mut Association,
    /// None if the message came in fragments.
    pub site: Option<&'b Site<'b>>,
    pub regrower: &'b mut Regrower,
}

impl Delivery<'_, '_> {
    fn home(&self) -> Home {
        Home::of(self.place, self.association)
    }

    fn nobody(&self) -> About<'_> {
        About::nobody(self.protocol.system, &self.cause)
    }

    #[inline]
    fn id(&self, field: Field) -> Option<u64> {
        let wide = self.protocol.is_ngap() && !matches!(field, Field::RanId);
        values::ue_id(self.pdu.get(field)?, wide)
    }
}

/// A question to another worker, or its answer.
#[derive(Debug)]
pub enum Talk {
    /// Without a ticket, the answer is for paging.
    Fetch {
        key: Key,
        realm: Option<u64>,
        ticket: Option<Ticket>,
    },
    Fetched {
        key: Key,
        found: Option<Found>,
        ticket: Option<Ticket>,
    },
    Seek {
        source: Source,
        ticket: Ticket,
    },
    Inherit {
        source: Source,
        subject: Subject,
        opened: Stamp,
        ticket: Ticket,
    },
}

pub struct Ues {
    connections: Connections,
    paging: PagingCache,
    seed: Seed,
}

impl Ues {
    pub fn new(limit: usize, workers: usize, seed: Seed) -> Self {
        Self { connections: Connections::new(limit, seed), paging: PagingCache::new(workers), seed }
    }

    pub fn len(&self) -> usize {
        self.connections.slab.len()
    }

    pub fn deliver(&mut self, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
        let mark = records.post.reporter.decisions;
        if !delivery.pdu.is_whole {
            records.post.reporter.skipped(delivery.nobody(), Reason::Malformed, None);
        }
        match delivery.message.role {
            Role::Setup | Role::ConfigurationUpdate => self.set_up(delivery),
            Role::Reset => self.reset(delivery),
            Role::Paging => self.page(delivery, records),
            Role::InformationTransfer | Role::IdMapping => {
                records.learn_without_connection(delivery)
            }
            _ => self.deliver_to_connection(delivery, records),
        }
        records.post.reporter.passed(delivery.nobody(), mark);
    }

    fn deliver_to_connection(&mut self, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
        let (role, mark) = (delivery.message.role, records.post.reporter.decisions);
        let misses = records.misses(delivery.association);
        let Some(place) = self.connection_of(delivery, misses, records) else {
            return records.deliver_unfollowed(delivery);
        };
        if let Some(id) = delivery.id(Field::NewCoreId) {
            self.connections.set_core_key(
                place,
                self.connections.core_key(delivery.protocol.system, delivery.node, id),
            );
        }
        if let Some(mut visit) = self.visit(place, delivery.cause, records) {
            visit.catch_up(misses);
            match role {
                Role::InitialUe => visit.initial_message(delivery),
                Role::UplinkNas => visit.uplink_nas(delivery),
                Role::Indication => visit.indication(delivery),
                Role::CheckResponse => visit.check_response(delivery),
                // It has been handed over to a target that is not followed.
                Role::ReleaseComplete if visit.connection.container.is_some() => visit.go_blind(),
                Role::PathSwitch | Role::HandoverRequest => visit.take_evidence(delivery),
                Role::ContextSetup
                | Role::Check
                | Role::ConnectionEstablishment
                | Role::Downlink => visit.downlink(delivery),
                _ => {}
            }
            visit.passed(mark);
        }
        match role {
            Role::ReleaseComplete | Role::Abandon => self.connections.close(place),
            Role::HandoverRequired | Role::HandoverRequest | Role::PathSwitch => {
                self.moving(place, delivery, records)
            }
            _ => {}
        }
    }

    fn visit<'a>(
        &'a mut self,
        place: u32,
        cause: Cause,
        records: &'a mut Records,
    ) -> Option<Visit<'a>> {
        let connection = self.connections.slab.get_mut(place)?;
        connection.last_seen = records.now;
        Some(Visit { place, connection, cause, records })
    }

    /// The connection that a message is of. One whose start was missed is opened here, without an identity.
    fn connection_of(
        &mut self,
        delivery: &Delivery<'_, '_>,
        misses: u32,
        records: &mut Records,
    ) -> Option<u32> {
        let (role, system, home) =
            (delivery.message.role, delivery.protocol.system, delivery.home());
        let ran_id = delivery.id(Field::RanId).map(|id| id as u32);
        let core = delivery
            .id(Field::CoreId)
            .map(|id| self.connections.core_key(system, delivery.node, id));
        let at = |place: Option<u32>| {
            Some((place?, self.connections.slab.get(place?)?))
                .filter(|(_, connection)| connection.home == home && connection.system == system)
        };
        let by_ran = at(ran_id.and_then(|ran_id| self.connections.with_ran_id(home, ran_id)));
        let uplink = delivery.message.uplink == Some(true);
        if uplink
            && by_ran.is_some_and(|(_, connection)| {
                connection.first_tsn.is_some_and(|first| precedes(delivery.tsn, first))
            })
        {
            // It is of an earlier connection that had the same id.
            return None;
        }
        let by_core = || at(core.and_then(|core| self.connections.with_core_key(core)));
        let renumbered = delivery.pdu.has(Field::OldAmf);
        let known = match role {
            Role::InitialUe | Role::PathSwitch | Role::HandoverRequest => None,
            Role::HandoverAcknowledge => {
                by_core().filter(|(_, connection)| connection.ran_id.is_none())
            }
            _ if ran_id.is_none() => by_core(),
            _ => by_ran.filter(|(_, connection)| {
                core.is_none()
                    || connection.core.is_none()
                    || renumbered
                    || [connection.core, connection.former_core].contains(&core)
            }),
        };
        let known =
            known.map(|(place, connection)| (place, connection.ran_id, connection.former_core));
        if known.is_none()
            && (matches!(role, Role::ReleaseComplete | Role::Abandon)
                || ran_id.is_none() && core.is_none())
        {
            return None;
        }
        let (place, had_ran_id, former_core) = known.unwrap_or_else(|| {
            if let Some(victim) = self.connections.victim(home) {
                self.give_up(victim, records);
                records.post.reporter.counters[Counter::ConnectionsEvicted] += 1;
            }
            (self.connections.open(system, home, misses, delivery.cause.stamp), None, None)
        });
        if let Some(ran_id) = ran_id.filter(|_| had_ran_id.is_none()) {
            self.connections.set_ran_id(place, ran_id);
            self.connections.slab.get_mut(place)?.first_tsn =
                matches!(role, Role::InitialUe | Role::PathSwitch | Role::HandoverAcknowledge)
                    .then_some(delivery.tsn);
        }
        core.filter(|_| core != former_core)
            .inspect(|&core| self.connections.set_core_key(place, core));
        Some(place)
    }

    /// Stops following a connection that may go on. What its phone says next will not reach its record.
    fn give_up(&mut self, place: u32, records: &mut Records) {
        let cause = records.cause(0, Peer::CONTROL, "");
        if let Some(mut visit) = self.visit(place, cause, records) {
            if visit.connection.subject.standing == Standing::Accepted {
                visit.mark(Mark::flags(Flags::UNCONFIRMED, Flags::empty()));
            }
            visit.lose_track();
        }
        self.connections.close(place);
    }

    /// A retransmission teaches nothing, but is enriched as it was before.
    pub fn repeat(&mut self, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
        let place = delivery
            .id(Field::RanId)
            .and_then(|ran_id| self.connections.with_ran_id(delivery.home(), ran_id as u32));
        let may_supply = matches!(delivery.message.role, Role::ContextSetup | Role::Check);
        match place
            .filter(|_| may_supply)
            .and_then(|place| self.visit(place, delivery.cause, records))
        {
            Some(mut visit) => visit.supply_again(delivery),
            None => records.post.reporter.skipped(delivery.nobody(), Reason::Retransmission, None),
        }
    }

    /// TS 36.413 8.7.3 and TS 38.413 8.7.1: a setup ends the UE connections, and lists the tracking areas.
    fn set_up(&mut self, delivery: &mut Delivery<'_, '_>) {
        delivery.association.resets += u32::from(delivery.message.role == Role::Setup);
        if let Some(list) = delivery.pdu.get(Field::SupportedTas) {
            let mut tacs = Vec::new();
            let whole = delivery.protocol.nb_iot_tacs(list, |tac| tacs.push(tac)).is_ok();
            delivery.association.nb_iot_tacs = whole.then_some(tacs);
        }
    }

    fn reset(&mut self, delivery: &mut Delivery<'_, '_>) {
        let (home, connections) = (delivery.home(), &mut self.connections);
        let listed = delivery.pdu.get(Field::ResetType).map(|value| {
            delivery.protocol.reset_list(value, |core, ran| {
                let by_core = core.and_then(|id| {
                    connections.with_core_key(connections.core_key(
                        delivery.protocol.system,
                        delivery.node,
                        id,
                    ))
                });
                let place = ran.map_or(by_core, |id| connections.with_ran_id(home, id as u32));
                place
                    .filter(|&place| {
                        connections
                            .slab
                            .get(place)
                            .is_some_and(|connection| connection.home == home)
                    })
                    .inspect(|&place| connections.close(place));
            })
        });
        delivery.association.resets += u32::from(listed != Some(Ok(true)));
    }

    pub fn hear(&mut self, worker: usize, talk: Talk, records: &mut Records) {
        match talk {
            Talk::Fetch { key, realm, ticket } => {
                let found = records.find(key, realm);
                records.post.talk(worker, Talk::Fetched { key, found, ticket });
            }
            Talk::Fetched { key, found, ticket: None } => self.paging.put(key, found, records),
            Talk::Fetched { key, found, ticket: Some(ticket) } => {
                // An earlier answer is from before a write of the connection's own.
                if let Some(connection) = self.connections.by_ticket(ticket)
                    && connection.fetches == ticket.fetches
                {
                    connection.fetched = Some((key, found));
                }
            }
            Talk::Seek { source, ticket } => {
                if let Some((subject, opened)) = self.hand_on(source)
                    && !records.post.talk(worker, Talk::Inherit { source, subject, opened, ticket })
                {
                    records.orphan(&subject);
                }
            }
            Talk::Inherit { source, subject, opened, ticket } => {
                self.inherit(ticket, source, subject, opened, records)
            }
        }
    }

    /// Forgets connections that were last seen `before`, or whose association is gone or has been reset.
    /// Up to `abandoned`, an association may be gone without having ended.
    pub fn expire<'a>(
        &mut self,
        count: usize,
        before: Stamp,
        abandoned: Stamp,
        association: impl Fn(u32) -> Option<&'a Association>,
        records: &mut Records,
    ) {
        for place in self.connections.slab.round(count) {
            let Some(connection) = self.connections.slab.get_mut(place) else {
                continue;
            };
            let home = association(connection.home.place).filter(|association| {
                Home::of(connection.home.place, association) == connection.home
            });
            match home.filter(|_| connection.last_seen >= before) {
                None => {
                    if connection.last_seen < before || connection.last_seen <= abandoned {
                        self.give_up(place, records)
                    } else {
                        self.connections.close(place)
                    }
                    records.post.reporter.counters[Counter::ConnectionsExpired] += 1;
                }
                Some(home) if records.misses(home) != connection.misses => {
                    let misses = records.misses(home);
                    let cause = records.cause(0, Peer::CONTROL, "");
                    Visit { place, connection, cause, records }.catch_up(misses);
                }
                Some(_) => {}
            }
        }
    }
}

impl Records {
    /// Changes whenever a message about a connection of the association may have been missed.
    #[inline]
    fn misses(&self, association: &Association) -> u32 {
        association.misses.wrapping_add(self.shard.trust().lost_moves())
    }
}

/// Hands over each capability of a message with its kind; none for one that is cut off.
#[inline]
fn capabilities<'a>(
    delivery: &mut Delivery<'a, '_>,
    nb_iot: bool,
    mut visit: impl FnMut(Kind, Option<&'a [u8]>),
) {
    let (pdu, scratch, ngap) = (delivery.pdu, &mut delivery.scratch, delivery.protocol.is_ngap());
    let mut string = |field, kind| pdu.has(field).then(|| visit(kind, pdu.string(field, scratch)));
    string(Field::Radio, supply::radio_kind(delivery.protocol.system, nb_iot));
    if ngap {
        string(Field::OtherFormat, Kind::FiveGsEutraFormat);
        match pdu.get(Field::Paging).map(|value| values::paging_parts(value, scratch)) {
            Some(Some(parts)) => paging::NGAP_KINDS
                .into_iter()
                .zip(parts)
                .filter(|(_, part)| part.is_some())
                .for_each(|(kind, part)| visit(kind, part)),
            Some(None) => visit(Kind::FiveGsPagingNr, None),
            None => {}
        }
    } else {
        string(Field::Paging, if nb_iot { Kind::EpsNbIotPaging } else { Kind::EpsPaging });
        string(Field::PagingNr, Kind::EpsPagingNr);
        string(Field::OtherFormat, Kind::EpsNrFormat);
    }
    pdu.get(Field::Qmc)
        .inspect(|&value| visit(if ngap { Kind::FiveGsQmc } else { Kind::EpsQmc }, Some(value)));
}
