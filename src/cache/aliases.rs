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

#[derive(Clone, Copy)]
pub struct SeveralHolders;

/// Where an alias's entries are.
#[derive(Clone, Copy)]
pub struct AliasPlace {
    /// The number of its first.
    bucket: usize,
    /// The bits above the locator.
    fingerprint: u64,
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

    /// Takes every page now. One that is taken later costs two faults: to read it, and to write.
    pub fn populate(&self) {
        self.words.populate();
    }

    pub fn octets(&self) -> usize {
        size_of_val(&*self.words)
    }

    #[inline(always)]
    pub fn place(&self, alias: Alias) -> AliasPlace {
        let hash = self.seed.hash(match alias {
            Alias::Temporary(key) => key.id(),
            Alias::Tunnel(tunnel) => tunnel.0.get().into(),
        });
        let bucket = ((u128::from(hash.0) * self.buckets as u128) >> 64) as usize;
        AliasPlace { bucket, fingerprint: (hash.0 | 1) << Locator::BITS }
    }

    #[inline(always)]
    fn bucket(&self, number: usize) -> &[AtomicU64; 8] {
        &self.words.as_chunks().0[number]
    }

    #[inline(always)]
    fn buckets_from(&self, first: usize) -> &[[AtomicU64; 8]] {
        &self.words.as_chunks().0[first..first + MOST_PROBES]
    }

    #[inline(always)]
    pub fn line(&self, place: AliasPlace) -> Line<'_> {
        Line::of(self.bucket(place.bucket))
    }

    /// The first holder in the alias's first bucket.
    #[inline(always)]
    pub fn likely_holder(&self, AliasPlace { bucket, fingerprint }: AliasPlace) -> Option<Locator> {
        let mut locators =
            self.bucket(bucket)[..ENTRIES].iter().map(|entry| entry.load(Relaxed) ^ fingerprint);
        locators.find(|&locator| locator <= LOCATOR).map(Locator)
    }

    /// The alias's one holder, if it has any.
    #[inline(always)]
    pub fn sole_holder(&self, alias: Alias) -> Result<Option<Locator>, SeveralHolders> {
        let (AliasPlace { mut bucket, fingerprint }, mut found) = (self.place(alias), None);
        let end = bucket + MOST_PROBES;
        loop {
            let [entries @ .., overflow] = self.bucket(bucket);
            for entry in entries {
                let locator = entry.load(Relaxed) ^ fingerprint;
                if locator <= LOCATOR {
                    std::hint::cold_path();
                    if found.replace(Locator(locator)).is_some() {
                        return Err(SeveralHolders);
                    }
                }
            }
            bucket += 1;
            if overflow.load(Relaxed) == 0 || bucket == end {
                return Ok(found);
            }
        }
    }

    pub fn holders(&self, alias: Alias) -> Holders {
        let (AliasPlace { bucket, fingerprint }, mut holders) =
            (self.place(alias), Holders::default());
        for [entries @ .., overflow] in self.buckets_from(bucket) {
            for entry in entries {
                let locator = entry.load(Relaxed) ^ fingerprint;
                if locator <= LOCATOR && holders.len < Holders::MOST {
                    holders.locators[holders.len] = Locator(locator);
                    holders.len += 1;
                }
            }
            if overflow.load(Relaxed) == 0 {
                break;
            }
        }
        holders
    }

    /// False if there is no room near its bucket.
    pub(super) fn enter(&self, alias: Alias, holder: Locator) -> bool {
        let AliasPlace { bucket, fingerprint } = self.place(alias);
        self.exchange(bucket, 0, fingerprint | holder.0, 1)
    }

    pub(super) fn withdraw(&self, alias: Alias, holder: Locator) {
        let AliasPlace { bucket, fingerprint } = self.place(alias);
        self.exchange(bucket, fingerprint | holder.0, 0, u64::MAX);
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
