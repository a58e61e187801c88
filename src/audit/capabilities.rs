//! The sizes, RATs, bands and device types of the capabilities that pass.

use super::report::{Capabilities, Share};
use crate::decode::{Rat, Summary};
use crate::exchange::{Band, Tac};
use std::collections::BTreeMap;

/// The most octets of each class of size. Cores' limits are mostly powers of two.
const SIZES: [usize; 9] = [256, 512, 1024, 2048, 4096, 8192, 16_384, 32_768, 65_536];
const MOST_DEVICE_TYPES: usize = 16_384;
const DEVICE_TYPES_SHOWN: usize = 100;

#[derive(Clone, Default)]
pub struct Tally {
    sizes: [u64; SIZES.len()],
    octets: u64,
    /// The shortest and the longest.
    range: Option<(usize, usize)>,
    undecodable: u64,
    en_dc: u64,
    rats: BTreeMap<Rat, u64>,
    bands: BTreeMap<Band, u64>,
    device_types: BTreeMap<Tac, u64>,
}

impl Tally {
    pub fn add_size(&mut self, size: usize) {
        self.sizes[SIZES.partition_point(|&most| most < size).min(SIZES.len() - 1)] += 1;
        self.octets += size as u64;
        self.widen((size, size));
    }

    pub fn add_content(&mut self, summary: &Summary, times: u64) {
        self.undecodable += times * u64::from(summary.error.is_some());
        self.en_dc += times * u64::from(summary.en_dc == Some(true));
        add(&mut self.rats, summary.rats.iter().map(|rat| (*rat, times)));
        add(&mut self.bands, Band::all_of(summary).map(|band| (band, times)));
    }

    pub fn add_device(&mut self, tac: Tac) {
        if self.device_types.len() < MOST_DEVICE_TYPES || self.device_types.contains_key(&tac) {
            add(&mut self.device_types, [(tac, 1)]);
        }
    }

    pub fn absorb(&mut self, other: &Self) {
        self.sizes.iter_mut().zip(other.sizes).for_each(|(own, more)| *own += more);
        self.octets += other.octets;
        self.undecodable += other.undecodable;
        self.en_dc += other.en_dc;
        other.range.inspect(|range| self.widen(*range));
        add(&mut self.rats, other.rats.clone());
        add(&mut self.bands, other.bands.clone());
        add(&mut self.device_types, other.device_types.clone());
    }

    fn widen(&mut self, (shortest, longest): (usize, usize)) {
        let (low, high) = self.range.unwrap_or((shortest, longest));
        self.range = Some((low.min(shortest), high.max(longest)));
    }

    pub fn report(&self) -> Capabilities {
        let (seen, (shortest, longest)) =
            (self.sizes.iter().sum::<u64>(), self.range.unwrap_or_default());
        let class = |(most, count): (&usize, u64)| Share { value: most.to_string(), count };
        Capabilities {
            seen,
            undecodable: self.undecodable,
            en_dc: self.en_dc,
            shortest,
            mean: (self.octets / seen.max(1)) as usize,
            longest,
            sizes: SIZES.iter().zip(self.sizes).map(class).collect(),
            rats: most_common(&self.rats, usize::MAX),
            bands: most_common(&self.bands, usize::MAX),
            device_types: most_common(&self.device_types, DEVICE_TYPES_SHOWN),
        }
    }
}

fn add<K: Ord>(counts: &mut BTreeMap<K, u64>, more: impl IntoIterator<Item = (K, u64)>) {
    for (key, count) in more {
        *counts.entry(key).or_default() += count;
    }
}

fn most_common(counts: &BTreeMap<impl ToString, u64>, most: usize) -> Vec<Share> {
    let mut counts: Vec<_> = counts.iter().collect();
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
    counts
        .into_iter()
        .take(most)
        .map(|(value, &count)| Share { value: value.to_string(), count })
        .collect()
}
