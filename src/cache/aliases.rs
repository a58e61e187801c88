//! The index from S-TMSIs and tunnels to the records that hold them, which all workers share.
//!
//! It only says where to look: the record itself says whether it has the alias. A record's owner
//! alone enters and withdraws its aliases. A bucket is one cache line.

use super::hash::{Locator, Seed};
use crate::memory::{Line, Placement, SharedWords};
use crate::types::{Key, Tunnel};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A bucket's last word counts the entries that have gone on past it.
const ENTRIES: usize = 7;
const MOST_PROBES: usize = 32;
/// For each 100 subscribers: room for an S-TMSI each at a load of 0.72, and as much again for tunnels.
const BUCKETS_PER_100: usize = 40;
const LOCATOR: u64 = (1 << Locator::BITS) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alias {
    /// An S-TMSI or a 5G-S-TMSI. The index holds it without its node.
    Temporary(Key),
    Tunnel(Tunnel),
}

/// The places of the records that may hold an alias.
#[derive(Clone, Copy, Debug, Default)]
pub struct Holders {
    locators: [Locator; Self::MOST],
    len: usize,
}

impl Holders {
    /// The most core nodes at which one temporary identity is kept.
    pub const MOST: usize = 8;

    #[inline(always)]
    pub fn as_slice(&self) -> &[Locator] {
        &self.locators[..self.len.min(Self::MOST)]
    }
}

pub struct Aliases {
    words: SharedWords,
    buckets: usize,
    seed: Seed,
}

impl Aliases {
    pub fn new(capacity: usize, seed: Seed, placement: Placement) -> io::Result<Self> {
        let buckets = capacity.div_ceil(100).saturating_mul(BUCKETS_PER_100) + 1024;
        let words = SharedWords::new((buckets + MOST_PROBES).saturating_mul(8), placement)?;
        Ok(Self { words, buckets, seed })
    }

    pub fn octets(&self) -> usize {
        size_of_val(&*self.words)
    }

    /// The number of the alias's first bucket, and the bits above the locator in its entries.
    #[inline(always)]
    fn place(&self, alias: Alias) -> (usize, u64) {
        let hash = self.seed.hash(match alias {
            Alias::Temporary(key) => key.id(),
            Alias::Tunnel(tunnel) => tunnel.0.get().into(),
        });
        let bucket = ((u128::from(hash.0) * self.buckets as u128) >> 64) as usize;
        (bucket, (hash.0 | 1) << Locator::BITS)
    }

    #[inline(always)]
    fn buckets_from(&self, first: usize) -> &[[AtomicU64; 8]] {
        &self.words.as_chunks().0[first..first + MOST_PROBES]
    }

    #[inline(always)]
    pub fn line(&self, alias: Alias) -> Line<'_> {
        Line::of(&self.buckets_from(self.place(alias).0)[0])
    }

    /// The first place that `look` makes something of.
    #[inline(always)]
    pub fn find_map<T>(
        &self,
        alias: Alias,
        mut look: impl FnMut(Locator) -> Option<T>,
    ) -> Option<T> {
        let (first, fingerprint) = self.place(alias);
        for [entries @ .., overflow] in self.buckets_from(first) {
            for entry in entries {
                let locator = entry.load(Relaxed) ^ fingerprint;
                if locator <= LOCATOR
                    && let found @ Some(_) = look(Locator(locator))
                {
                    return found;
                }
            }
            if overflow.load(Relaxed) == 0 {
                break;
            }
        }
        None
    }

    #[inline]
    pub fn holders(&self, alias: Alias) -> Holders {
        let mut holders = Holders::default();
        self.find_map(alias, |locator| {
            holders.locators[holders.len] = locator;
            holders.len += 1;
            (holders.len == Holders::MOST).then_some(())
        });
        holders
    }

    /// False if there is no room near its bucket.
    pub(super) fn enter(&self, alias: Alias, holder: Locator) -> bool {
        let (first, fingerprint) = self.place(alias);
        self.exchange(first, 0, fingerprint | holder.0, 1)
    }

    pub(super) fn withdraw(&self, alias: Alias, holder: Locator) {
        let (first, fingerprint) = self.place(alias);
        self.exchange(first, fingerprint | holder.0, 0, u64::MAX);
    }

    /// Replaces one entry, and adds `step` to the counts of the buckets before its own.
    fn exchange(&self, first: usize, old: u64, new: u64, step: u64) -> bool {
        let buckets = self.buckets_from(first);
        let takes = |entry: &AtomicU64| {
            entry.load(Relaxed) == old && entry.compare_exchange(old, new, Relaxed, Relaxed).is_ok()
        };
        let Some(passed) = buckets.iter().position(|bucket| bucket[..ENTRIES].iter().any(takes))
        else {
            return false;
        };
        for bucket in &buckets[..passed] {
            bucket[ENTRIES].fetch_add(step, Relaxed);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::{Node, System};

    #[test]
    fn every_alias_is_found_through_churn_at_full_load() {
        const HELD: u64 = 44_000;
        let aliases = Aliases::new(20_000, Seed::fixed(1), Placement::default()).unwrap();
        let alias = |number| Alias::Temporary(Key::temporary(System::Eps, number, Node(1)));
        for number in 0..4 * HELD {
            if let Some(old) = number.checked_sub(HELD) {
                assert!(aliases.holders(alias(old)).as_slice().contains(&Locator(old)));
                aliases.withdraw(alias(old), Locator(old));
                assert!(!aliases.holders(alias(old)).as_slice().contains(&Locator(old)));
            }
            assert!(aliases.enter(alias(number), Locator(number)));
        }
        (3 * HELD..4 * HELD).for_each(|number| aliases.withdraw(alias(number), Locator(number)));
        assert!(aliases.words.iter().all(|word| word.load(Relaxed) == 0));
    }
}
