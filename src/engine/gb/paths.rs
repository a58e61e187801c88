//! Remembers, for each path that plain PDUs come by, where their TLLIs are filed, and that a request is answered.
//!
//! One probe here stands for `gb.ports`, `gb.peers`, `[[network]]` and the cell's routeing area.

use crate::cache::{Seed, fold};
use crate::types::Node;

const SETS: usize = 8192;

/// The nodes of a path's local TLLIs, and of its SGSN.
#[derive(Clone, Copy, Default)]
pub struct Nodes {
    pub area: Node,
    pub sgsn: Node,
}

/// Four paths in one cache line, the newest first. Each is known by its seeded 64-bit hash.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Set([(u64, Nodes); 4]);

pub struct Paths {
    sets: Box<[Set; SETS]>,
    /// Changing these forgets every path.
    keys: [u64; 3],
    seed: Seed,
    /// Of the topology that the paths were looked up in.
    version: u64,
}

impl Paths {
    pub fn new(seed: Seed) -> Self {
        let sets = vec![Set::default(); SETS].try_into().unwrap_or_else(|_| unreachable!());
        let mut paths = Self { sets, keys: [0, 1, 2], seed, version: 0 };
        paths.clear();
        paths
    }

    pub fn clear(&mut self) {
        self.keys = self.keys.map(|key| self.seed.hash(key).0);
    }

    /// Forgets every path if the topology has changed.
    #[inline(always)]
    pub fn follow(&mut self, version: u64) {
        if std::mem::replace(&mut self.version, version) != version {
            self.clear();
        }
    }

    #[inline(always)]
    pub fn view(&self) -> KnownPaths<'_> {
        KnownPaths { sets: &self.sets, keys: self.keys }
    }

    pub fn insert(&mut self, hash: u64, nodes: Nodes) {
        let Set(set) = &mut self.sets[set_of(hash)];
        set.rotate_right(1);
        set[0] = (hash, nodes);
    }
}

/// All that a lookup reads, by value, so that a loop need not load it again.
#[derive(Clone, Copy)]
pub struct KnownPaths<'a> {
    sets: &'a [Set; SETS],
    keys: [u64; 3],
}

impl KnownPaths<'_> {
    /// `path` is as [`crate::wire::plain_request::PlainRequest::path`] gives it.
    #[inline(always)]
    pub fn hash(&self, [addresses, ports_and_bvci, vlans]: [u64; 3]) -> u64 {
        let keys = &self.keys;
        fold(
            addresses ^ keys[0],
            ports_and_bvci ^ keys[1].wrapping_add(vlans.wrapping_mul(keys[2])),
        )
    }

    /// For a UNITDATA, with the routeing area that an uplink names. No request has such a hash.
    #[inline(always)]
    pub fn hash_of_unitdata(&self, path: [u64; 3], rai: Option<u64>) -> u64 {
        fold(self.hash(path) ^ self.keys[1], rai.unwrap_or(u64::MAX) ^ self.keys[2])
    }

    #[inline(always)]
    pub fn get(&self, hash: u64) -> Option<Nodes> {
        let Set([newest, older @ ..]) = &self.sets[set_of(hash)];
        if newest.0 == hash {
            return Some(newest.1);
        }
        std::hint::cold_path();
        older.iter().find(|(held, _)| *held == hash).map(|(_, nodes)| *nodes)
    }
}

#[inline(always)]
fn set_of(hash: u64) -> usize {
    (hash >> 6) as usize % SETS
}
