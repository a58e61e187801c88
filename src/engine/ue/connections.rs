//! UE connections, found by their RAN id within an association or by their core id within a node.

use super::subject::{Standing, Subject};
use crate::cache::{Basis, Blob, Found, Index, Parts, Seed};
use crate::engine::Phone;
use crate::engine::sctp::Association;
use crate::engine::slab::Slab;
use crate::memory::Line;
use crate::types::{Key, Node, Stamp, System};

/// Names a connection in a question to another worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub place: u32,
    pub opened: Stamp,
    /// The connection's count of fetches when it asked.
    pub fetches: u32,
}

/// An association as it was when a connection last heard from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Home {
    pub place: u32,
    serial: u32,
    resets: u32,
}

impl Home {
    #[inline]
    pub fn of(place: u32, association: &Association) -> Self {
        Self { place, serial: association.serial, resets: association.resets }
    }

    fn ran_key(self, ran_id: u32) -> u64 {
        u64::from(self.serial) << 32 | u64::from(ran_id)
    }
}

/// An enriched message, which is enriched alike if it is sent again.
pub struct Sent {
    pub tsn: u32,
    pub tries: u8,
    pub capability: Blob,
}

pub struct Connection {
    pub system: System,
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
    /// When the connection that it took its subject from was opened.
    pub inherited: Option<Stamp>,
    pub subject: Subject,
    /// Capabilities that wait for acceptance, or for an identity.
    pub parts: Parts,
    pub clear: u8,
    /// The last word from the worker that owns the record.
    pub fetched: Option<(Key, Option<Found>)>,
    pub fetches: u32,
    pub sent: Option<Sent>,
}

impl Connection {
    #[inline]
    pub fn phone(&self) -> Phone {
        Phone { device: self.subject.evidence.device, connection: self.opened }
    }
}

impl Connection {
    pub fn ticket(&self, place: u32) -> Ticket {
        Ticket { place, opened: self.opened, fetches: self.fetches }
    }
}

pub struct Connections {
    pub slab: Slab<Connection>,
    by_ran: Index<u32>,
    /// The newest connection with each core id.
    by_core: Index<u32>,
    /// The connection with each handover container, and whether another has the same.
    pub by_container: Index<(u32, bool)>,
    seed: Seed,
}

impl Connections {
    pub fn new(limit: usize, seed: Seed) -> Self {
        Self {
            slab: Slab::new(limit),
            by_ran: Index::new(seed),
            by_core: Index::new(seed),
            by_container: Index::new(seed),
            seed,
        }
    }

    #[inline]
    pub fn core_key(&self, system: System, node: Node, core_id: u64) -> u64 {
        self.seed.hash(u64::from(node.0) << 2 | system as u64).0 ^ core_id
    }

    #[inline]
    pub fn with_ran_id(&self, home: Home, ran_id: u32) -> Option<u32> {
        self.by_ran.get(home.ran_key(ran_id))
    }

    #[inline(always)]
    pub fn ran_line(&self, home: Home, ran_id: u32) -> Line<'_> {
        self.by_ran.line(home.ran_key(ran_id))
    }

    #[inline(always)]
    pub fn core_line(&self, key: u64) -> Line<'_> {
        self.by_core.line(key)
    }

    #[inline]
    pub fn with_core_key(&self, key: u64) -> Option<u32> {
        self.by_core.get(key)
    }

    /// At the limit, a connection that the core has not accepted goes first, and the sender's own before another's.
    #[inline]
    pub fn victim(&mut self, home: Home) -> Option<u32> {
        let worth = |other: &Connection| {
            (other.subject.standing == Standing::Accepted, other.home != home, other.last_seen)
        };
        self.slab.is_full().then(|| self.slab.least(worth)).flatten()
    }

    /// The caller makes room first.
    #[inline]
    pub fn open(&mut self, system: System, home: Home, misses: u32, now: Stamp) -> u32 {
        self.slab.insert(Connection {
            system,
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
            subject: Subject { basis: Basis::Fresh, ..Subject::default() },
            parts: Parts::default(),
            clear: 0,
            fetched: None,
            fetches: 0,
            sent: None,
        })
    }

    /// Any other connection that had the id ends.
    pub fn set_ran_id(&mut self, place: u32, ran_id: u32) {
        let Some(connection) = self.slab.get_mut(place) else {
            return;
        };
        connection.ran_id = Some(ran_id);
        if let Some(other) = self
            .by_ran
            .insert(connection.home.ran_key(ran_id), place)
            .filter(|&other| other != place)
        {
            self.close(other);
        }
    }

    pub fn set_core_key(&mut self, place: u32, key: u64) {
        let Some(connection) =
            self.slab.get_mut(place).filter(|connection| connection.core != Some(key))
        else {
            return;
        };
        connection.former_core = connection.core.replace(key);
        connection.former_core.inspect(|&former| self.by_core.remove(former, place));
        self.by_core.insert(key, place);
    }

    pub fn set_container(&mut self, place: u32, hash: Option<u64>) {
        let Some(connection) = self.slab.get_mut(place) else {
            return;
        };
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
        self.set_container(place, None);
        if let Some(connection) = self.slab.remove(place) {
            connection
                .ran_id
                .inspect(|&ran_id| self.by_ran.remove(connection.home.ran_key(ran_id), place));
            connection.core.inspect(|&key| self.by_core.remove(key, place));
        }
    }

    pub fn by_ticket(&mut self, ticket: Ticket) -> Option<&mut Connection> {
        self.slab.get_mut(ticket.place).filter(|connection| connection.opened == ticket.opened)
    }
}
