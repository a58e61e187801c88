//! Leads each S1AP and NGAP message to its connection and its rule.

use super::answers::note_answer;
use super::connection::Start;
use super::connections::Connections;
use super::handler::ConnectionHandler;
use super::paging::LastPage;
use super::prefetch::{Expected, prefetch};
use super::readiness::is_ready;
use super::statistics::Statistics;
use super::tracker::{ConnectionTracker, misses, radio_node_hash};
use super::{capabilities, downlink, paging, setup, unfollowed, uplink};
use crate::cache::Cause;
use crate::engine::sctp::{Application, Association, Coming, Delivery, Incoming};
use crate::engine::store::Records;
use crate::types::{Node, Reason};
use crate::wire::ap::bearers::Bearers;
use crate::wire::ap::{Field, Message, Pdu, Role};
use std::sync::Arc;

pub struct UeLinks {
    pub tracker: ConnectionTracker,
    last_page: LastPage,
    expected: Expected,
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
            && incoming.association.notes.version == self.tracker.topology.version;
        let rule = match incoming.role() {
            _ if !is_usual => {
                std::hint::cold_path();
                Self::deliver_any
            }
            Role::ReleaseComplete if self.tracker.release(&incoming, records).is_some() => return,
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
        prefetch(&self.tracker.connections, coming, records);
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
        is_ready(&mut self.tracker, message.role, pdu, place, association, records)
    }
}

impl UeLinks {
    pub fn new(limit: usize, statistics: Arc<Statistics>, records: &Records) -> Self {
        let tracker = ConnectionTracker::new(limit, statistics, records);
        Self { tracker, last_page: LastPage::default(), expected: Expected::default() }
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
        if !is_usual && delivery.association.notes.version != self.tracker.topology.version {
            let radio_node = radio_node_hash(delivery.association, records);
            self.tracker.mobility.note_home(radio_node, delivery.home(), delivery.core);
            setup::survey(delivery, &mut self.tracker.topology, records);
        }
        if !is_usual && !delivery.pdu.is_whole {
            records.outboxes.reporter.skipped(delivery.nobody(), Reason::Malformed, None);
        }
        match role {
            Role::Setup | Role::ConfigurationUpdate => {
                setup::radio_node(delivery, &mut self.tracker.topology, records)
            }
            Role::CoreConfiguration => {
                setup::core_node(delivery, &mut self.tracker.topology, records)
            }
            Role::Reset => self.tracker.reset(delivery),
            Role::Paging => {
                paging::page(delivery, &mut self.last_page, &self.tracker.topology, records)
            }
            Role::InformationTransfer => {
                paging::information_transfer(delivery, &self.tracker.topology, records)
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
                self.tracker.connections.open_if_unused(start, id, delivery.tsn())
            }
            (Role::InitialUe | Role::PathSwitch, ..) => None,
            (_, Some(id), Some(core)) => self.tracker.connections.with_both_ids(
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
            let place = self.tracker.connection_of(delivery, ran_id, core, misses, records);
            let Some(found) = place
                .and_then(|place| Some((place, self.tracker.connections.slab.get_mut(place)?)))
            else {
                return unfollowed::deliver(delivery, records);
            };
            found
        };
        let (topology, statistics, expected) =
            (&mut self.tracker.topology, &*self.tracker.statistics, &mut self.expected);
        connection.last_seen = records.now;
        let handler = &mut ConnectionHandler { connection, cause, records, topology, statistics };
        handler.catch_up(misses);
        match role {
            Role::InitialUe => {
                uplink::initial_message(handler, delivery);
                expected.note(handler.connection, handler.records);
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
            Role::ReleaseComplete | Role::Abandon => self.tracker.connections.close(place),
            Role::HandoverRequired | Role::HandoverRequest | Role::PathSwitch => {
                self.tracker.note_move(role, place, delivery, records)
            }
            _ => {}
        }
    }

    /// Ends a burst.
    #[inline]
    pub fn finish(&mut self, records: &mut Records) {
        self.expected.fetch(records);
        self.last_page.end();
    }
}
