//! The short lookup behind a Gb answer.

use super::bucket::{Bucket, Horizon, NO_IMSI, packed};
use super::hash::Hash;
use super::preload::PREFETCHED;
use super::slot::PROFILE;
use super::tables::Tables;
use crate::memory::{Wide, apart, hint};
use crate::types::{Imsi, Key, Node, Prepared, System};
use std::ops::Range;

/// A TLLI to look up.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Probe {
    pub hash: Hash,
    tlli: u32,
    node: Node,
    /// The node under which the TLLI may be instead, if it is under no other.
    pub fallback: Node,
}

impl Probe {
    #[inline(always)]
    pub fn new(key: Key, hash: Hash, fallback: Node) -> Self {
        Self { hash, tlli: key.id() as u32, node: key.node, fallback }
    }

    #[inline(always)]
    pub fn key(&self) -> Key {
        Key::temporary(System::Gprs, self.tlli.into(), self.node)
    }
}

/// The link of a TLLI's entry, and the number of its profile. The link is no IMSI's unless the entry is beyond doubt.
type Entry = [u64; 2];

/// The items whose cache misses overlap.
const BATCH: usize = 2 * PREFETCHED;
/// The buckets after a TLLI's first that are asked for if it is not there, and if it is in none of those.
const NEAR: Range<usize> = 1..3;
const FAR: Range<usize> = 3..11;

/// Hands `hit` each item whose TLLI can be answered without doubt, with its IMSI and capability.
#[inline(always)]
pub(super) fn probe_each<T>(
    wide: Option<Wide>,
    tables: &Tables,
    items: &mut [T],
    probe: impl Fn(&T) -> &Probe,
    mut hit: impl FnMut(&mut T, Imsi, Prepared<'_>),
) {
    let (briefs, mut entries) = (tables.pool.briefs(tables.isolated), [[0; 2]; BATCH]);
    for items in items.chunks_mut(BATCH) {
        apart(
            wide,
            #[inline(always)]
            |_| find_entries(tables, items, &probe, &mut entries),
        );
        for (item, &[link, profile]) in items.iter_mut().zip(&entries) {
            if link > NO_IMSI
                && let Some(prepared) = briefs.prepared(profile as u32)
            {
                hit(item, Imsi::from_valid(link), prepared);
            }
        }
    }
}

/// Each step is a short loop of its own. A hint that misses the TLB holds later instructions up, so
/// page walks overlap only among hints that stand close together.
#[inline(always)]
fn find_entries<T>(
    tables: &Tables,
    items: &[T],
    probe: impl Fn(&T) -> &Probe,
    entries: &mut [Entry; BATCH],
) {
    let (table, horizon) = (&tables.tllis, Horizon::new(tables.horizon));
    let (buckets, briefs) = (table.buckets(), tables.pool.briefs(tables.isolated));
    let homes = table.homes();
    let home = |item| homes(probe(item).hash);
    for item in items {
        hint(buckets.as_ptr().wrapping_add(home(item)));
    }

    let read = |bucket: &[u8; 64], key| {
        let bucket = Bucket(bucket);
        let way = bucket.likely_way(key);
        (bucket.key(way) == key && bucket.is_all_after(horizon))
            .then(|| [bucket.link(way), (bucket.profile_and_peer(way) & PROFILE).into()])
    };
    let hint_after = |home: usize, steps: Range<usize>| {
        steps.for_each(|step| hint(buckets.as_ptr().wrapping_add(home + step)));
    };
    let (mut later, mut count) = ([0u8; BATCH], 0);
    for (index, (item, entry)) in items.iter().zip(&mut *entries).enumerate() {
        if let Some(found) = read(&buckets[home(item)], packed(probe(item).key())) {
            *entry = found;
            briefs.hint(entry[1] as u32);
        } else {
            std::hint::cold_path();
            hint_after(home(item), NEAR);
            later[count % BATCH] = index as u8;
            count += 1;
        }
    }

    // A search that meets each further bucket unasked would wait for them one by one.
    let mut left = 0;
    for at in 0..count {
        let index = usize::from(later[at]);
        let (home, key) = (home(&items[index]), packed(probe(&items[index]).key()));
        let near = buckets.get(home + NEAR.start..home + NEAR.end).unwrap_or_default();
        if let Some(found) = near.iter().find_map(|bucket| read(bucket, key)) {
            entries[index] = found;
            briefs.hint(found[1] as u32);
        } else {
            if near.iter().all(|bucket| Bucket(bucket).overflows()) {
                hint_after(home, FAR);
            }
            later[left] = index as u8;
            left += 1;
        }
    }
    for index in later[..left].iter().map(|&index| usize::from(index)) {
        entries[index] = search(tables, probe(&items[index]), horizon).unwrap_or_default();
        briefs.hint(entries[index][1] as u32);
    }
}

/// The key's own entry, or else the TLLI's only one if that is bound at any node or is the fallback's.
#[inline(always)]
fn search(tables: &Tables, probe: &Probe, horizon: Horizon) -> Option<Entry> {
    let (table, key) = (&tables.tllis, probe.key());
    let (mut other, mut others) = (None, 0);
    let own = table.find_map(key.id() as u32, probe.hash, |place, node| {
        if node == key.node {
            return Some(place);
        }
        others += 1;
        other = [Node::ANY, probe.fallback].contains(&node).then_some(place);
        None
    });
    let (number, way) = own.or(other.filter(|_| others == 1))?;
    let bucket = table.bucket(number);
    (bucket.is_all_after(horizon) || table.stamp((number, way)) > tables.horizon)
        .then(|| [bucket.link(way), (bucket.profile_and_peer(way) & PROFILE).into()])
}
