//! UE connections, found by their RAN id within an association or by their core id within a node.

use crate::cache::{Index, Parts, Seed};
use crate::engine::mail::phone::{Acceptance, PhoneContext};
use crate::engine::sctp::Home;
use crate::engine::slab::Slab;
use crate::types::{NB_IOT_RADIO, Node, RADIO, Stamp, System};

/// Capabilities that wait for acceptance, or for an identity.
#[derive(Default)]
pub struct Pending {
    pub parts: Parts,
    /// A bit for each part that passed and could not be stored.
    pub clear: u8,
}

impl Pending {
    pub fn has_radio(&self) -> bool {
        self.parts[RADIO].is_some() || self.parts[NB_IOT_RADIO].is_some()
    }
}

pub struct Connection {
    pub system: System,
    pub node: Node,
    pub home: Home,
    pub misses: u32,
    pub ran_id: Option<u32>,
    /// As [`Connections::core_key`] gives it, and what it was before the core changed it.
    pub core: Option<u64>,
    pub former_core: Option<u64>,
    /// The hash of the container with which it is being handed over.
    pub container: Option<u64>,
    pub opened: Stamp,
    pub last_seen: Stamp,
    /// The TSNs of its first uplink message, its last indication, and its last NAS down and up.
    pub first_tsn: Option<u32>,
    pub indication_tsn: Option<u32>,
    pub nas_tsns: [Option<u32>; 2],
    /// When the connection that it took its phone from was opened.
    pub inherited: Option<Stamp>,
    /// Other workers have yet to say whether they have that connection.
    pub awaits_source: bool,
    pub phone: PhoneContext,
    pub pending: Option<Pending>,
}

pub struct Connections {
    pub slab: Slab<Connection>,
    by_ran: Index<u32>,
    /// The newest connection with each core id.
    by_core: Index<u32>,
    /// The connection with each handover container, and whether another has the same.
    pub by_container: Index<(u32, bool)>,
}

#[inline(always)]
fn ran_key(serial: u32, ran_id: u32) -> u64 {
    u64::from(serial) << 32 | u64::from(ran_id)
}

impl Connections {
    pub fn new(limit: usize, seed: Seed) -> Self {
        Self {
            slab: Slab::new(limit),
            by_ran: Index::new(seed),
            by_core: Index::new(seed),
            by_container: Index::new(seed),
        }
    }

    /// Two ids of one node never have the same.
    #[inline(always)]
    pub fn core_key(system: System, node: Node, core_id: u64) -> u64 {
        (u64::from(node.0) << 2 | system as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ core_id
    }

    #[inline(always)]
    pub fn with_ran_id(&self, home: Home, ran_id: u32) -> Option<(u32, &Connection)> {
        let place = self.by_ran.get(ran_key(home.serial, ran_id))?;
        Some((place, self.slab.get(place).filter(|connection| connection.home == home)?))
    }

    /// As [`Self::with_ran_id`], whether or not the association has been reset since.
    pub fn with_serial_and_ran_id(&self, serial: u32, ran_id: u32) -> Option<(u32, &Connection)> {
        let place = self.by_ran.get(ran_key(serial, ran_id))?;
        Some((place, self.slab.get(place)?))
    }

    #[inline]
    pub fn with_core_key(&self, key: u64) -> Option<(u32, &Connection)> {
        let place = self.by_core.get(key)?;
        Some((place, self.slab.get(place)?))
    }

    /// At the limit, a connection that the core has not accepted goes first, and the sender's own before another's.
    #[inline]
    pub fn victim(&mut self, home: Home) -> Option<u32> {
        let worth = |other: &Connection| {
            (other.phone.acceptance == Acceptance::Accepted, other.home != home, other.last_seen)
        };
        self.slab.is_full().then(|| self.slab.least(worth)).flatten()
    }

    /// The caller makes room first.
    #[inline(always)]
    pub fn open(&mut self, system: System, node: Node, home: Home, misses: u32, now: Stamp) -> u32 {
        self.slab.insert_with(|| Connection {
            system,
            node,
            home,
            misses,
            ran_id: None,
            core: None,
            former_core: None,
            container: None,
            opened: now,
            last_seen: now,
            first_tsn: None,
            indication_tsn: None,
            nas_tsns: [None; 2],
            inherited: None,
            awaits_source: false,
            phone: PhoneContext::default(),
            pending: None,
        })
    }

    /// Any other connection that had the id ends.
    #[inline]
    pub fn set_ran_id(&mut self, place: u32, ran_id: u32, first_tsn: Option<u32>) {
        let Some(connection) = self.slab.get_mut(place) else { return };
        (connection.ran_id, connection.first_tsn) = (Some(ran_id), first_tsn);
        if let Some(other) = self
            .by_ran
            .insert(ran_key(connection.home.serial, ran_id), place)
            .filter(|&other| other != place)
        {
            self.close(other);
        }
    }

    #[inline]
    pub fn set_core_key(&mut self, place: u32, key: u64) {
        let Some(connection) =
            self.slab.get_mut(place).filter(|connection| connection.core != Some(key))
        else {
            return;
        };
        connection.former_core = connection.core.replace(key);
        if let Some(former) = connection.former_core {
            self.by_core.remove(former, place);
        }
        self.by_core.insert(key, place);
    }

    pub fn set_container(&mut self, place: u32, hash: Option<u64>) {
        let Some(connection) = self.slab.get_mut(place) else { return };
        if let Some(old) = std::mem::replace(&mut connection.container, hash) {
            [false, true]
                .into_iter()
                .for_each(|shared| self.by_container.remove(old, (place, shared)));
        }
        hash.map(|hash| {
            self.by_container.insert(hash, (place, self.by_container.get(hash).is_some()))
        });
    }

    pub fn close(&mut self, place: u32) {
        let Some(&Connection { home, ran_id, core, container, .. }) = self.slab.get(place) else {
            return;
        };
        if container.is_some() {
            self.set_container(place, None);
        }
        if let Some(ran_id) = ran_id {
            self.by_ran.remove(ran_key(home.serial, ran_id), place);
        }
        if let Some(key) = core {
            self.by_core.remove(key, place);
        }
        self.slab.discard(place);
    }
}
