//! UE connections, found by their RAN id within an association or by their core id within a node.

use super::connection::{By, Connection, Link, Start};
use crate::cache::{Index, Seed};
use crate::engine::mail::phone::Acceptance;
use crate::engine::sctp::Home;
use crate::engine::slab::Slab;
use crate::memory::hint;
use crate::types::{Node, System};
use std::num::NonZeroU64;

pub struct Connections {
    pub slab: Slab<Connection>,
    /// The start of each chain, in the order of [`By`]. Their number is a power of two.
    chains: Box<[[Link; 2]]>,
    seed: Seed,
    /// The connection with each handover container, and whether another has the same.
    pub by_container: Index<(u32, bool)>,
}

/// No association has the serial number 0.
#[inline(always)]
fn ran_key(serial: u32, ran_id: u32) -> u64 {
    u64::from(serial) << 32 | u64::from(ran_id)
}

impl Connections {
    pub fn new(limit: usize, seed: Seed) -> Self {
        Self {
            slab: Slab::new(limit),
            chains: vec![[0; 2]; limit.next_power_of_two()].into(),
            seed,
            by_container: Index::new(seed),
        }
    }

    /// It is not 0, and two ids of one node never have the same.
    #[inline(always)]
    pub fn core_key(system: System, node: Node, core_id: u64) -> u64 {
        let scope = (u64::from(node.0) << 2 | system as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (scope ^ core_id) | 1 << 63
    }

    #[inline(always)]
    fn chain_of(&self, key: u64) -> usize {
        self.seed.mix(key, 0) as usize & self.chains.len().wrapping_sub(1)
    }

    #[inline(always)]
    fn find(&self, by: By, key: u64) -> Option<(u32, &Connection)> {
        let mut link = self.chains.get(self.chain_of(key))?[by as usize];
        loop {
            let place = link.wrapping_sub(1);
            let connection = self.slab.get(place)?;
            if connection.keys[by as usize] == key {
                return Some((place, connection));
            }
            link = connection.next[by as usize];
        }
    }

    /// Asks for the starts of the chains of these ids, and gives their numbers for [`Self::hint_first`].
    #[inline(always)]
    pub fn hint_chains(&self, serial: u32, ran_id: u32, core_key: Option<u64>) -> [u32; 2] {
        let hinted = |key| {
            let chain = self.chain_of(key);
            hint(self.chains.as_ptr().wrapping_add(chain));
            chain as u32
        };
        [hinted(ran_key(serial, ran_id)), core_key.map_or(u32::MAX, hinted)]
    }

    /// Asks for the first connection in each chain: all that is used of that with the RAN id.
    #[inline(always)]
    pub fn hint_first(&self, [of_ran, of_core]: [u32; 2]) {
        if let Some(&[link @ 1..=Link::MAX, _]) = self.chains.get(of_ran as usize) {
            self.slab.hint(link - 1, std::mem::offset_of!(Connection, pending));
        }
        if let Some(&[_, link @ 1..=Link::MAX]) = self.chains.get(of_core as usize) {
            self.slab.hint(link - 1, 0);
        }
    }

    /// Takes a connection out of its chain, if it is in it.
    #[inline(always)]
    fn unlink(&mut self, by: By, place: u32, key: u64, next: Link) -> Option<()> {
        let chain = self.chain_of(key);
        let mut link = &mut self.chains.get_mut(chain)?[by as usize];
        loop {
            match link.wrapping_sub(1) {
                own if own == place => break,
                other => link = &mut self.slab.get_mut(other)?.next[by as usize],
            }
        }
        *link = next;
        Some(())
    }

    /// Puts a connection that is in no such chain first in the key's. Gives another that had the key.
    #[inline(always)]
    fn link(&mut self, by: By, place: u32, key: u64) -> Option<u32> {
        let chain = self.chain_of(key);
        let (first, connection) = (self.chains.get_mut(chain)?, self.slab.get_mut(place)?);
        let mut link = std::mem::replace(&mut first[by as usize], place + 1);
        (connection.keys[by as usize], connection.next[by as usize]) = (key, link);
        loop {
            let other = self.slab.get(link.wrapping_sub(1))?;
            if other.keys[by as usize] == key {
                return Some(link - 1);
            }
            link = other.next[by as usize];
        }
    }

    #[cold]
    fn unlink_core_key(&mut self, place: u32) {
        if let Some(&Connection { keys: [_, key], next: [_, next], .. }) = self.slab.get(place) {
            self.unlink(By::CoreId, place, key, next);
        }
    }

    #[inline(always)]
    pub fn with_ran_id(&self, home: Home, ran_id: u32) -> Option<(u32, &Connection)> {
        self.with_serial_and_ran_id(home.serial, ran_id)
            .filter(|(_, connection)| connection.home.resets == home.resets)
    }

    /// As [`Self::with_ran_id`], whether or not the association has been reset since.
    #[inline(always)]
    pub fn with_serial_and_ran_id(&self, serial: u32, ran_id: u32) -> Option<(u32, &Connection)> {
        self.find(By::RanId, ran_key(serial, ran_id))
    }

    #[inline(always)]
    pub fn with_core_key(&self, key: u64) -> Option<(u32, &Connection)> {
        self.find(By::CoreId, key)
    }

    /// A connection that the core has not accepted goes first, and the sender's own before another's.
    pub fn victim(&mut self, home: Home) -> Option<u32> {
        self.slab.least(|other| {
            (other.phone.acceptance == Acceptance::Accepted, other.home != home, other.last_seen)
        })
    }

    /// The caller makes room first.
    pub fn open(&mut self, start: Start) -> u32 {
        self.slab.insert(Connection::new(start))
    }

    /// Opens a connection with its first uplink message, if there is room and no other has its id.
    #[inline(always)]
    pub fn open_if_unused(
        &mut self,
        start: Start,
        ran_id: u32,
        tsn: u32,
    ) -> Option<(u32, &mut Connection)> {
        let key = ran_key(start.home.serial, ran_id);
        if self.find(By::RanId, key).is_some() || self.slab.is_full() {
            return None;
        }
        let chain = self.chain_of(key);
        let first = &mut self.chains.get_mut(chain)?[By::RanId as usize];
        Some(self.slab.insert_with(
            #[inline(always)]
            |place| Connection {
                keys: [key, 0],
                next: [std::mem::replace(first, place + 1), 0],
                first_tsn: Some(tsn),
                ..Connection::new(start)
            },
        ))
    }

    /// The connection that has both ids, or that has the RAN id and now takes a core id.
    /// None if it began after `uplink_tsn`.
    #[inline(always)]
    pub fn with_both_ids(
        &mut self,
        home: Home,
        ran_id: u32,
        key: u64,
        uplink_tsn: Option<u32>,
    ) -> Option<(u32, &mut Connection)> {
        let (place, connection) = self.with_ran_id(home, ran_id)?;
        let own = connection.keys[By::CoreId as usize];
        if uplink_tsn.is_some_and(|tsn| connection.began_after(tsn)) {
            return None;
        }
        if own == key {
            return Some((place, self.slab.get_mut(place)?));
        }
        if own != 0 {
            return None;
        }
        if let Some((older, _)) = self.find(By::CoreId, key) {
            self.unlink_core_key(older);
        }
        let chain = self.chain_of(key);
        let (first, connection) = (self.chains.get_mut(chain)?, self.slab.get_mut(place)?);
        connection.keys[By::CoreId as usize] = key;
        connection.next[By::CoreId as usize] =
            std::mem::replace(&mut first[By::CoreId as usize], place + 1);
        Some((place, connection))
    }

    /// For a connection that has none yet. Any other that had the id ends.
    #[inline(always)]
    pub fn set_ran_id(&mut self, place: u32, ran_id: u32, first_tsn: Option<u32>) {
        let Some(connection) = self.slab.get_mut(place) else { return };
        connection.first_tsn = first_tsn;
        let key = ran_key(connection.home.serial, ran_id);
        if let Some(other) = self.link(By::RanId, place, key) {
            std::hint::cold_path();
            self.close(other);
        }
    }

    #[inline(always)]
    pub fn set_core_key(&mut self, place: u32, key: u64) {
        let Some(connection) = self.slab.get_mut(place) else { return };
        match connection.core_key() {
            Some(same) if same == key => return,
            Some(former) => {
                connection.former_core = former;
                self.unlink_core_key(place);
            }
            None => {}
        }
        if let Some(older) = self.link(By::CoreId, place, key) {
            self.unlink_core_key(older);
        }
    }

    pub fn set_container(&mut self, place: u32, hash: Option<NonZeroU64>) {
        let Some(connection) = self.slab.get_mut(place) else { return };
        if let Some(old) = std::mem::replace(&mut connection.container, hash) {
            [false, true]
                .into_iter()
                .for_each(|shared| self.by_container.remove(old.get(), (place, shared)));
        }
        if let Some(hash) = hash.map(NonZeroU64::get) {
            self.by_container.insert(hash, (place, self.by_container.get(hash).is_some()));
        }
    }

    pub fn close(&mut self, place: u32) {
        if self.slab.get(place).is_some_and(|connection| connection.container.is_some()) {
            self.set_container(place, None);
        }
        self.close_without_handover(place);
    }

    /// For a connection that is not being handed over.
    #[inline(always)]
    pub fn close_without_handover(&mut self, place: u32) {
        let Some(&Connection { keys, next, .. }) = self.slab.get(place) else { return };
        self.unlink(By::RanId, place, keys[0], next[0]);
        self.unlink(By::CoreId, place, keys[1], next[1]);
        self.slab.discard(place);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn the_chains_agree_with_maps_when_ids_are_used_again() {
        let (mut connections, home) =
            (Connections::new(16, Seed::fixed(1)), Home { place: 0, serial: 1, resets: 0 });
        let (mut by_ran, mut by_core) = (HashMap::<u32, u32>::new(), HashMap::<u64, u32>::new());
        let mut random = fastrand::Rng::with_seed(1);
        let core_key = |id| Connections::core_key(System::Eps, Node(1), id);
        for _ in 0..20_000 {
            let (ran_id, key) = (random.u32(..15), core_key(random.u64(..20)));
            match (by_ran.get(&ran_id).copied(), random.u8(..3)) {
                (Some(place), 0) => {
                    connections.close(place);
                    by_ran.remove(&ran_id);
                    by_core.retain(|_, other| *other != place);
                }
                (Some(place), 1)
                    if connections.slab.get(place).unwrap().core_key() != Some(key) =>
                {
                    if random.bool() || connections.with_both_ids(home, ran_id, key, None).is_none()
                    {
                        connections.set_core_key(place, key);
                    }
                    by_core.retain(|_, other| *other != place);
                    by_core.insert(key, place);
                }
                (old, _) => {
                    let start =
                        Start { system: System::Eps, node: Node(1), home, misses: 0, now: 1 };
                    let unused =
                        connections.open_if_unused(start, ran_id, 0).map(|(place, _)| place);
                    assert_eq!(unused.is_some(), old.is_none());
                    let place = unused.unwrap_or_else(|| {
                        let place = connections.open(start);
                        connections.set_ran_id(place, ran_id, None);
                        place
                    });
                    by_ran.insert(ran_id, place);
                    by_core.retain(|_, other| Some(*other) != old);
                }
            }
            let place = |found: Option<(u32, &Connection)>| found.map(|(place, _)| place);
            assert!(
                (0..15)
                    .all(|id| place(connections.with_ran_id(home, id)) == by_ran.get(&id).copied())
            );
            assert!(
                (0..20)
                    .map(core_key)
                    .all(|key| place(connections.with_core_key(key)) == by_core.get(&key).copied())
            );
            assert_eq!(connections.slab.len(), by_ran.len());
        }
    }
}
