//! What is kept of one UE connection.

use crate::cache::Parts;
use crate::engine::mail::phone::PhoneContext;
use crate::engine::sctp::{Home, precedes};
use crate::types::{NB_IOT_RADIO, Node, RADIO, Stamp, System};
use std::num::NonZeroU64;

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

/// What a connection is found by. Those whose keys have one hash form a chain.
#[derive(Clone, Copy)]
pub(super) enum By {
    RanId,
    /// Only the newest connection with a core id is in its chain.
    CoreId,
}

/// A place, plus one; 0 at a chain's end.
pub(super) type Link = u32;

/// What a lookup and a release read comes first.
#[repr(C)]
pub struct Connection {
    /// In the order of [`By`]; 0 until the id is known.
    pub(super) keys: [u64; 2],
    pub(super) next: [Link; 2],
    pub home: Home,
    pub misses: u32,
    /// The TSN of its first uplink message.
    pub(super) first_tsn: Option<u32>,
    /// The hash of the container with which it is being handed over.
    pub container: Option<NonZeroU64>,
    pub last_seen: Stamp,
    pub node: Node,
    pub system: System,
    /// Other workers have yet to say whether they have the connection that it continues.
    pub awaits_source: bool,
    pub phone: PhoneContext,
    pub opened: Stamp,
    /// The TSNs of its last NAS message down and up, and of its last indication.
    pub nas_tsns: [Option<u32>; 2],
    pub indication_tsn: Option<u32>,
    /// Its core key before the core changed that; 0 if it has not.
    pub(super) former_core: u64,
    /// When the connection that it took its phone from was opened; 0 if there is none.
    pub inherited: Stamp,
    pub pending: Option<Pending>,
}

/// What a connection has from its first message on.
#[derive(Clone, Copy)]
pub struct Start {
    pub system: System,
    pub node: Node,
    pub home: Home,
    pub misses: u32,
    pub now: Stamp,
}

impl Connection {
    #[inline(always)]
    pub(super) fn new(Start { system, node, home, misses, now }: Start) -> Self {
        Self {
            keys: [0; 2],
            next: [0; 2],
            system,
            node,
            home,
            misses,
            former_core: 0,
            container: None,
            opened: now,
            last_seen: now,
            first_tsn: None,
            indication_tsn: None,
            nas_tsns: [None; 2],
            inherited: 0,
            awaits_source: false,
            phone: PhoneContext::default(),
            pending: None,
        }
    }

    #[inline(always)]
    pub fn ran_id(&self) -> Option<u32> {
        Some(self.keys[By::RanId as usize]).filter(|&key| key != 0).map(|key| key as u32)
    }

    /// As `Connections::core_key` gives it.
    #[inline(always)]
    pub fn core_key(&self) -> Option<u64> {
        Some(self.keys[By::CoreId as usize]).filter(|&key| key != 0)
    }

    /// Whether an uplink message is of an earlier connection that had the same id.
    #[inline(always)]
    pub fn began_after(&self, tsn: u32) -> bool {
        self.first_tsn.is_some_and(|first| precedes(tsn, first))
    }

    #[inline(always)]
    pub fn has_or_had_core_key(&self, key: u64) -> bool {
        self.keys[By::CoreId as usize] == key || self.former_core == key
    }
}
