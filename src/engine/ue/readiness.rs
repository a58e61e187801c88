//! Whether a core message must wait for another worker.

use super::mobility::Search;
use super::tracker::{ConnectionTracker, may_have_moved, radio_node_hash};
use super::{downlink, identity, paging};
use crate::cache::Alias;
use crate::engine::mail::phone::{Acceptance, RecordLink};
use crate::engine::mail::ue::{Sought, Source};
use crate::engine::sctp::Association;
use crate::engine::store::Records;
use crate::wire::ap::bearers::Bearers;
use crate::wire::ap::{Field, Pdu, Role};

/// Whether the message needs nothing more from other workers. If it does, that is asked for.
pub fn is_ready(
    ConnectionTracker { connections, mobility, topology, .. }: &mut ConnectionTracker,
    role: Role,
    pdu: &Pdu<'_>,
    place: u32,
    association: &Association,
    records: &mut Records,
) -> bool {
    let system = pdu.protocol.system;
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
    let phone = match connections.with_ran_id(association.home(place), ran_id) {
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
            if !mobility.searches.contains_key(&source) {
                let own = mobility.hand_on(source, connections, topology, records.now);
                mobility.ask(source, None, own, records);
            }
            match mobility.searches.get(&source) {
                Some(Search { awaited: 0, best: Sought::Found(phone, _), .. }) => phone,
                search => return search.is_none_or(|search| search.awaited == 0),
            }
        }
    };
    let is_own = matches!(phone.record, RecordLink::Own(_));
    if phone.acceptance == Acceptance::Unknown || !downlink::needs_record(role, pdu, is_own) {
        return true;
    }
    let tunnels =
        if is_own { Default::default() } else { Bearers::of(pdu).tunnels.before(phone.tunnels) };
    identity::is_at_hand(phone, system, tunnels.iter().map(Alias::Tunnel), records)
}
