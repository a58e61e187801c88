//! Which worker holds an association.
//!
//! By default it is the one that the pair of addresses hashes to. That worker enters the
//! association's verification tags here, so that its other paths find it too.

use crate::cache::Hash;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const WORKER: u64 = 0xff;

#[derive(Default)]
#[repr(align(64))]
struct Set([AtomicU64; 8]);

pub struct Steering(Box<[Set]>);

impl Steering {
    pub fn new(workers: usize, associations: usize) -> Self {
        Self((0..if workers > 1 { associations } else { 1 }).map(|_| Set::default()).collect())
    }

    fn set(&self, tag: Hash) -> &[AtomicU64; 8] {
        &self.0[tag.place(self.0.len())].0
    }

    fn entry(tag: Hash, worker: usize) -> u64 {
        tag.0 & !WORKER | (worker as u64 + 1)
    }

    #[inline]
    pub(super) fn holder(&self, tag: Hash) -> Option<usize> {
        let entry = self
            .set(tag)
            .iter()
            .map(|entry| entry.load(Relaxed))
            .find(|entry| (entry ^ tag.0) & !WORKER == 0)?;
        ((entry & WORKER) as usize).checked_sub(1)
    }

    /// If the set is full, only the association's first path is followed.
    pub(super) fn enter(&self, tag: Hash, worker: usize) {
        if self.holder(tag).is_none() {
            let _ = self.set(tag).iter().any(|entry| {
                entry.compare_exchange(0, Self::entry(tag, worker), Relaxed, Relaxed).is_ok()
            });
        }
    }

    pub(super) fn withdraw(&self, tag: Hash, worker: usize) {
        let _ = self.set(tag).iter().any(|entry| {
            entry.compare_exchange(Self::entry(tag, worker), 0, Relaxed, Relaxed).is_ok()
        });
    }
}
