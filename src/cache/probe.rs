//! The short lookup behind a Gb answer.

use super::bucket::{Horizon, NO_IMSI, packed};
use super::hash::Hash;
use super::preload::PREFETCHED;
use super::slot::PROFILE;
use super::tables::Tables;
use crate::types::{Imsi, Key, Node, Prepared, System};

/// A TLLI to look up.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    key: u64,
    pub hash: Hash,
    /// The node under which the TLLI may be instead, if it is under no other.
    pub fallback: Node,
}

impl Probe {
    #[inline(always)]
    pub fn new(key: Key, hash: Hash, fallback: Node) -> Self {
        Self { key: packed(key), hash, fallback }
    }

    #[inline(always)]
    pub fn key(&self) -> Key {
        Key::temporary(System::Gprs, self.key & 0xffff_ffff, Node((self.key >> 32) as u32))
    }
}

/// The link of a TLLI's entry, and the number of its profile. The link is no IMSI's unless the entry is beyond doubt.
type Entry = [u64; 2];

/// Hands `hit` each item whose TLLI can be answered without doubt, with its IMSI and capability.
///
/// Each step is a short loop of its own. A hint that misses the TLB holds later instructions up, so
/// page walks overlap only among hints that stand close together.
#[inline(always)]
pub(super) fn probe_each<T>(
    tables: &Tables,
    items: &mut [T],
    probe: impl Fn(&T) -> &Probe,
    mut hit: impl FnMut(&mut T, Imsi, Prepared<'_>),
) {
    let (table, horizon) = (&tables.tllis, Horizon::new(tables.horizon));
    let (briefs, mut entries) = (tables.pool.briefs(tables.isolated), [[0; 2]; 2 * PREFETCHED]);
    for items in items.chunks_mut(entries.len()) {
        for item in &*items {
            table.hint_bucket(table.home(probe(item).hash));
        }

        let (mut later, mut count) = ([0u8; 2 * PREFETCHED], 0);
        for (index, (item, entry)) in items.iter().zip(&mut entries).enumerate() {
            let (key, home) = (probe(item).key, table.home(probe(item).hash));
            let bucket = table.bucket(home);
            let way = bucket.likely_way(key);
            if bucket.key(way) == key && bucket.is_all_after(horizon) {
                *entry = [bucket.link(way), (bucket.profile_and_peer(way) & PROFILE).into()];
                briefs.hint(entry[1] as u32);
            } else {
                table.hint_bucket(home + usize::from(bucket.overflows()));
                later[count % later.len()] = index as u8;
                count += 1;
            }
        }
        for index in later[..count].iter().map(|&index| usize::from(index)) {
            entries[index] = search(tables, probe(&items[index]), horizon).unwrap_or_default();
            briefs.hint(entries[index][1] as u32);
        }

        for (item, &[link, profile]) in items.iter_mut().zip(&entries) {
            if link > NO_IMSI
                && let Some(prepared) = briefs.prepared(profile as u32)
            {
                hit(item, Imsi::from_valid(link), prepared);
            }
        }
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
