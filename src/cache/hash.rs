//! The seeded hash that places a key: on a worker, in a segment, in a bucket.

use crate::types::{Key, Node, System};
use std::hash::{BuildHasher, RandomState};

/// Both halves of a 128-bit product, combined.
#[inline]
pub fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// A secret of the process, so that a sender cannot choose keys that collide.
#[derive(Clone, Copy)]
pub struct Seed([u64; 3]);

impl Seed {
    pub fn random() -> Self {
        let source = RandomState::new();
        Self([0, 1, 2].map(|n: u8| source.hash_one(n) | 1))
    }

    /// A seed that a test can repeat.
    pub fn fixed(number: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(number);
        Self([(); 3].map(|()| random.u64(..) | 1))
    }

    #[inline]
    pub fn hash(&self, value: u64) -> Hash {
        Hash(fold(fold(value ^ self.0[0], self.0[1]), self.0[2]))
    }

    #[inline(always)]
    pub fn locate(&self, key: Key) -> Locator {
        Locator(fold(key.id() ^ self.0[0], self.0[1]) >> (64 - Locator::BITS))
    }

    /// The hash that places a key's entry. It is the same at every node.
    #[inline(always)]
    pub fn of_key(&self, key: Key) -> Hash {
        self.of_locator(self.locate(key))
    }

    #[inline(always)]
    pub fn of_locator(&self, locator: Locator) -> Hash {
        Hash(fold(locator.0 ^ self.0[1], self.0[2]))
    }

    /// [`Self::of_key`] for TLLIs, with what they have in common worked in.
    #[inline(always)]
    pub fn of_tllis(self) -> impl Fn(u32) -> Hash + Copy {
        let tag = Key::temporary(System::Gprs, 0, Node::ANY).id();
        let seed = Self([self.0[0] ^ tag, self.0[1], self.0[2]]);
        move |tlli| seed.of_key(Key { id: tlli.into(), node: Node::ANY })
    }

    /// One multiplication for two words that are of no value to their sender if they collide.
    #[inline(always)]
    pub fn mix(&self, a: u64, b: u64) -> u64 {
        fold(a ^ self.0[0], b ^ self.0[1])
    }

    /// A different word for each value, which a sender cannot tell; 0 for 0.
    #[inline(always)]
    pub fn spread(&self, value: u64) -> u64 {
        value.wrapping_mul(self.0[2])
    }

    #[inline]
    pub fn hash_wide(&self, value: u128) -> Hash {
        self.hash_pair((value >> 64) as u64, value as u64)
    }

    #[inline]
    pub fn hash_pair(&self, a: u64, b: u64) -> Hash {
        self.hash(self.hash(a).0 ^ b)
    }
}

/// As much of a key as it takes to find its entry's place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Locator(pub u64);

impl Locator {
    pub const BITS: u32 = 40;
}

/// hashbrown takes the low 13 bits and the top 7; the owner and the segment take those between.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hash(pub u64);

impl Hash {
    #[inline]
    pub fn owner(self, workers: usize) -> usize {
        ((self.0 >> 13 & 0xffff) as usize * workers) >> 16
    }

    /// One of `count` places.
    #[inline]
    pub fn place(self, count: usize) -> usize {
        ((self.0 >> 29 & 0xfff_ffff) as usize * count) >> 28
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_collide_under_one_seed_spread_under_another() {
        let place = |seed: &Seed, key| (seed.hash(key).owner(4), seed.hash(key).place(64));
        let (guessed, real) = (Seed::fixed(1), Seed::fixed(2));
        let chosen = (0..).filter(|&key| place(&guessed, key) == (0, 0)).take(1000);
        let places: std::collections::HashSet<_> = chosen.map(|key| place(&real, key)).collect();
        assert!(places.len() > 230, "{} of 256", places.len());
        assert_ne!(Seed::random().hash(1), Seed::random().hash(1));
    }
}
