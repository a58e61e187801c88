//! Capabilities travel apart from their records, once each, under a hash of their octets.

use super::layout::Layout;
use super::row::Digest;
use crate::cache::{Blob, Store};
use anyhow::Result;
use foldhash::HashMap;
use std::time::{Duration, Instant};

/// The most digests that are remembered.
const REMEMBERED: usize = 1 << 17;
/// The most capabilities in one pipeline.
const AT_ONCE: usize = 128;

pub fn digest(octets: &[u8]) -> Digest {
    let hash = ring::digest::digest(&ring::digest::SHA256, octets);
    std::array::from_fn(|at| hash.as_ref()[at])
}

pub struct Capabilities {
    /// By [`Blob::id`], those that Redis has.
    kept: HashMap<u64, Digest>,
    fetched: HashMap<Digest, Blob>,
    fetched_octets: usize,
    /// Both tables are emptied this often, so that Redis's copies are renewed and ours are freed.
    period: Duration,
    emptied: Instant,
    pub sent_octets: u64,
}

impl Capabilities {
    pub fn new(record_ttl: Duration) -> Self {
        Self {
            kept: HashMap::default(),
            fetched: HashMap::default(),
            fetched_octets: 0,
            period: (record_ttl / 2).min(Duration::from_secs(600)),
            emptied: Instant::now(),
            sent_octets: 0,
        }
    }

    pub fn clear(&mut self) {
        self.kept.clear();
        self.fetched.clear();
        (self.fetched_octets, self.emptied) = (0, Instant::now());
    }

    /// Keeps the tables within their limits. Call it between batches.
    pub fn trim(&mut self, store: &Store) {
        let large = self.kept.len().max(self.fetched.len()) > REMEMBERED;
        if large
            || self.fetched_octets > store.budget() / 16
            || self.emptied.elapsed() > self.period
        {
            self.clear();
        }
    }

    /// Makes sure that Redis has these.
    pub fn send<'a>(
        &mut self,
        layout: &mut Layout,
        blobs: impl Iterator<Item = &'a Blob>,
    ) -> Result<()> {
        let unknown = blobs.filter(|blob| !self.kept.contains_key(&blob.id()));
        let mut unknown: Vec<_> = unknown.collect();
        unknown.sort_unstable_by_key(|blob| blob.id());
        unknown.dedup_by_key(|blob| blob.id());
        for blobs in unknown.chunks(AT_ONCE) {
            let named: Vec<_> = blobs.iter().map(|blob| (digest(blob), &blob[..])).collect();
            self.sent_octets += layout.keep_capabilities(&named)? as u64;
            let ids = blobs.iter().map(|blob| blob.id());
            self.kept.extend(ids.zip(named.iter().map(|named| named.0)));
        }
        Ok(())
    }

    pub fn digest_of(&self, blob: &Blob) -> Digest {
        let known = self.kept.get(&blob.id()).copied();
        known.unwrap_or_else(|| digest(blob))
    }

    /// Readies these for [`Self::get`], unless Redis lacks them or the store is full.
    pub fn fetch(
        &mut self,
        layout: &mut Layout,
        store: &Store,
        digests: impl Iterator<Item = Digest>,
    ) -> Result<()> {
        let mut unknown: Vec<_> = digests.filter(|d| !self.fetched.contains_key(d)).collect();
        unknown.sort_unstable();
        unknown.dedup();
        for digests in unknown.chunks(AT_ONCE) {
            for (wanted, octets) in digests.iter().zip(layout.capabilities(digests)?) {
                let intact = octets.filter(|octets| digest(octets) == *wanted);
                if let Some(blob) = intact.and_then(|octets| store.intern(&octets).ok()) {
                    self.fetched_octets += blob.len();
                    self.fetched.insert(*wanted, blob);
                }
            }
        }
        Ok(())
    }

    pub fn get(&self, digest: &Digest) -> Option<&Blob> {
        self.fetched.get(digest)
    }
}
