//! One cache line of the TLLI table: all that an answer needs of three TLLIs.

use crate::types::{Key, Stamp};

pub const WAYS: usize = 3;

/// A TLLI below its node, for each way.
const KEYS: usize = 0;
/// The id of each TLLI's IMSI, or [`NO_IMSI`]; 0 in a free way.
const LINKS: usize = KEYS + 8 * WAYS;
const PROFILES: usize = LINKS + 8 * WAYS;
/// The number of entries that have gone on to a later bucket, below the period of the oldest stamp.
const SUMMARY: usize = PROFILES + 4 * WAYS;

pub const NO_IMSI: u64 = 1;
/// A period is about 275 seconds.
const PERIOD_SHIFT: u32 = 38;
const LAST_PERIOD: u64 = 0xff_ffff;

#[inline(always)]
pub fn packed(key: Key) -> u64 {
    u64::from(key.node.0) << 32 | u64::from(key.id() as u32)
}

/// For [`Bucket::is_all_after`].
#[derive(Clone, Copy)]
pub struct Horizon(u64);

impl Horizon {
    #[inline]
    pub fn new(stamp: Stamp) -> Self {
        Self(stamp.div_ceil(1 << PERIOD_SHIFT).saturating_add(u64::from(stamp != 0)) << 8)
    }
}

pub struct Bucket<T>(pub T);

impl<T: AsRef<[u8]>> Bucket<T> {
    #[inline(always)]
    fn field<const N: usize>(&self, start: usize, way: usize) -> [u8; N] {
        let mut field = [0; N];
        field.copy_from_slice(&self.0.as_ref()[start + N * way..][..N]);
        field
    }

    #[inline(always)]
    pub fn key(&self, way: usize) -> u64 {
        u64::from_le_bytes(self.field(KEYS, way))
    }

    #[inline(always)]
    pub fn link(&self, way: usize) -> u64 {
        u64::from_le_bytes(self.field(LINKS, way))
    }

    #[inline(always)]
    pub fn profile_and_peer(&self, way: usize) -> u32 {
        u32::from_le_bytes(self.field(PROFILES, way))
    }

    #[inline(always)]
    pub fn is_free(&self, way: usize) -> bool {
        self.link(way) == 0
    }

    /// The way that has the key, if any has. It takes no branch.
    #[inline(always)]
    pub fn likely_way(&self, key: u64) -> usize {
        use std::hint::select_unpredictable as select;
        select(self.key(2) == key, 2, usize::from(self.key(1) == key))
    }

    /// Whether a search must go on to the next bucket.
    #[inline(always)]
    pub fn overflows(&self) -> bool {
        self.0.as_ref()[SUMMARY] != 0
    }

    /// True only if every entry is newer. Entries that are just newer may give false.
    #[inline(always)]
    pub fn is_all_after(&self, horizon: Horizon) -> bool {
        u64::from(u32::from_le_bytes(self.field(SUMMARY, 0))) >= horizon.0
    }
}

impl Bucket<&mut [u8; 64]> {
    #[inline(always)]
    pub fn set(&mut self, way: usize, key: u64, link: u64, profile_and_peer: u32) {
        self.0[KEYS + 8 * way..][..8].copy_from_slice(&key.to_le_bytes());
        self.0[LINKS + 8 * way..][..8].copy_from_slice(&link.to_le_bytes());
        self.0[PROFILES + 4 * way..][..4].copy_from_slice(&profile_and_peer.to_le_bytes());
    }

    #[inline(always)]
    pub fn set_oldest(&mut self, stamp: Stamp) {
        let period = (stamp >> PERIOD_SHIFT).min(LAST_PERIOD);
        self.0[SUMMARY + 1..].copy_from_slice(&period.to_le_bytes()[..3]);
    }

    /// Counts an entry that has gone on past this bucket, or no longer has. A count that has reached its limit stays.
    #[inline]
    pub fn count_overflow(&mut self, change: i8) {
        let count = &mut self.0[SUMMARY];
        if *count != u8::MAX {
            *count = count.wrapping_add_signed(change);
        }
    }
}
