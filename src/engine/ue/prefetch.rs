//! Brings what a burst's messages will need into the processor's cache. Each step is a loop of its own,
//! so that its misses overlap.

use super::connections::Connections;
use crate::cache::{Alias, AliasPlace, PREFETCHED};
use crate::engine::sctp::Coming;
use crate::engine::store::Records;
use crate::wire::ap::bearers::Bearers;
use crate::wire::ap::{Pdu, Role};
use arrayvec::ArrayVec;

const MOST_MESSAGES: usize = 128;

#[inline(always)]
pub fn prefetch<'a>(
    connections: &Connections,
    coming: impl Iterator<Item = Coming<'a>>,
    records: &Records,
) {
    let (mut chains, mut setups) =
        (ArrayVec::<_, MOST_MESSAGES>::new(), ArrayVec::<_, PREFETCHED>::new());
    let mut opened = 0;
    for message @ Coming { protocol, role, octets, association } in coming {
        let Some((ran_id, core_id)) = Pdu::leading_ids(protocol, octets) else { continue };
        // The others find their connection, and leave its core id alone.
        let core = core_id
            .zip(association.peers)
            .filter(|_| !matches!(role, Role::UplinkNas | Role::Indication))
            .map(|(id, peers)| Connections::core_key(protocol.system, peers.core, id));
        _ = chains.try_push(connections.hint_chains(association.serial, ran_id, core));
        match role {
            Role::InitialUe | Role::PathSwitch => opened += 1,
            Role::ContextSetup => _ = setups.try_push((message, ran_id)),
            _ => {}
        }
    }
    chains.iter().for_each(|&chains| connections.hint_first(chains));
    connections.slab.hint_free(opened);
    if records.outboxes.workers() == 1 {
        hint_holders_of_tunnels(&setups, connections, records);
    }
}

/// For the phones whose temporary identity leads nowhere. The others' records were asked for at their first message.
#[inline(always)]
fn hint_holders_of_tunnels(
    setups: &[(Coming<'_>, u32)],
    connections: &Connections,
    records: &Records,
) {
    let (aliases, mut places) =
        (&records.shard.commons().aliases, ArrayVec::<AliasPlace, PREFETCHED>::new());
    for &(Coming { protocol, octets, association, .. }, ran_id) in setups {
        let connection = connections.with_serial_and_ran_id(association.serial, ran_id);
        let temporary = connection.and_then(|(_, connection)| connection.phone.temporary);
        if temporary.is_some_and(|key| {
            aliases.likely_holder(aliases.place(Alias::Temporary(key))).is_none()
        }) {
            let mut pdu = Pdu::unread(protocol, octets);
            pdu.read_start();
            if let Some(tunnel) = Bearers::of(&pdu).tunnels.0[0] {
                let place = aliases.place(Alias::Tunnel(tunnel));
                aliases.line(place).hint();
                _ = places.try_push(place);
            }
        }
    }
    if places.len() > 1 {
        records.shard.hint_holders(&places);
    }
}
