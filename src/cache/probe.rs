//! The short lookup behind a Gb answer.

use super::hash::Hash;
use super::preload::PREFETCHED;
use super::slot::TlliEntry;
use super::tables::Tables;
use crate::memory::Line;
use crate::types::{Imsi, Key, Node, Prepared};

/// A TLLI's IMSI and the number of its profile.
type Probe = Option<(Imsi, u32)>;

/// A TLLI's entry, if it has an IMSI and is beyond doubt.
#[inline(never)]
fn probe(tables: &Tables, key: Key, hash: Hash) -> Probe {
    vouch(tables, tables.tllis.find(hash, |entry| serves(entry, key))?)
}

#[inline(always)]
fn vouch(tables: &Tables, entry: &TlliEntry) -> Probe {
    (entry.link != 0 && entry.stamp > tables.horizon)
        .then(|| (Imsi::from_valid(entry.link), entry.profile()))
}

/// Hands `hit` each item whose TLLI can be answered without doubt, with its IMSI and capability.
///
/// Each step is a short loop of its own. A hint that misses the TLB holds later instructions up,
/// so page walks overlap only among hints that stand close together.
#[inline(always)]
pub(super) fn probe_each<T>(
    tables: &Tables,
    items: &mut [T],
    key: impl Fn(&T) -> (Key, Hash),
    mut hit: impl FnMut(&mut T, Imsi, Prepared<'_>),
) {
    let table = &tables.tllis;
    for items in items.chunks_mut(PREFETCHED) {
        items.iter().for_each(|item| table.hint_control(key(item).1));
        let mut slots = [&TlliEntry::VACANT; PREFETCHED];
        for (item, place) in items.iter().zip(&mut slots) {
            if let Some(slot) = table.find(key(item).1, |_| true) {
                *place = slot;
                slot.probed_lines().into_iter().for_each(Line::hint);
            }
        }
        for (item, slot) in items.iter().zip(&slots) {
            let (key, hash) = key(item);
            tables.pool.hint_brief(slot.profile());
            if slot.id != key.id() {
                table.hint_all(hash);
            }
        }
        for (item, slot) in items.iter_mut().zip(&slots) {
            let (key, hash) = key(item);
            let probe = if serves(slot, key) {
                vouch(tables, slot)
            } else {
                std::hint::cold_path();
                probe(tables, key, hash)
            };
            if let Some((imsi, number)) = probe
                && let Some(prepared) = tables.pool.prepared(number, tables.isolated)
            {
                hit(item, imsi, prepared);
            }
        }
    }
}

#[inline(always)]
fn serves(entry: &TlliEntry, key: Key) -> bool {
    entry.id == key.id() && (entry.node == key.node || entry.node == Node::ANY)
}
