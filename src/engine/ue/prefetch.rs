//! Brings what a burst's messages will need into the processor's cache. Each step is a loop of its own,
//! so that its misses overlap.

use super::connection::Connection;
use super::connections::Connections;
use super::identity;
use crate::cache::{Alias, AliasPlace, PREFETCHED};
use crate::engine::sctp::Coming;
use crate::engine::store::Records;
use crate::types::Key;
use crate::wire::ap::bearers::Bearers;
use crate::wire::ap::{Pdu, Role};
use arrayvec::ArrayVec;

const MOST_MESSAGES: usize = 128;

/// The temporary identities of phones that have just spoken, whose records the core's next messages will need.
#[derive(Default)]
pub struct Expected {
    identities: ArrayVec<Key, PREFETCHED>,
    places: ArrayVec<AliasPlace, PREFETCHED>,
}

impl Expected {
    /// For a connection's first message.
    #[inline(always)]
    pub fn note(&mut self, Connection { phone, system, .. }: &Connection, records: &mut Records) {
        let has_other_workers = records.outboxes.workers() > 1;
        match phone.temporary {
            Some(key) if phone.imsi.is_none() && !self.places.is_full() => {
                let aliases = &records.shard.commons().aliases;
                let place = aliases.place(Alias::Temporary(key));
                aliases.line(place).hint();
                _ = self.places.try_push(place);
                if has_other_workers {
                    _ = self.identities.try_push(key);
                }
            }
            _ if has_other_workers => {
                _ = identity::is_at_hand(phone, *system, std::iter::empty(), records)
            }
            _ => {}
        }
    }

    /// Has the records brought near, from memory or from their owners.
    #[inline]
    pub fn fetch(&mut self, records: &mut Records) {
        for key in self.identities.drain(..) {
            records.has_holders_at_hand(Alias::Temporary(key));
        }
        // One miss alone costs no more when it is needed than it would now.
        if self.places.len() > 1 {
            records.shard.hint_holders(&self.places);
        }
        self.places.clear();
    }
}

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
    hint_holders_of_tunnels(&setups, connections, records);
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
