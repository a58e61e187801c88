//! The short lookup behind a Gb answer.

use super::{PREFETCHED, Shard};
use crate::cache::{Hash, table::Slot};
use crate::memory::Line;
use crate::types::{Imsi, Key, Node};
use crate::wire::plain_request::Prepared;

/// A TLLI's IMSI and the number of its profile.
pub type Probe = Option<(Imsi, u32)>;

impl Shard {
    /// A TLLI's entry, if it has an IMSI and is beyond doubt. Where it gives none, ask [`Self::find`].
    #[inline(never)]
    pub fn probe(&self, key: Key, hash: Hash) -> Probe {
        self.vouch(self.tables[0].find(hash, |slot| serves(slot, key))?)
    }

    #[inline(always)]
    fn vouch(&self, slot: &Slot) -> Probe {
        (slot.link != 0 && slot.stamp > self.horizon)
            .then(|| (Imsi::from_valid(slot.link), slot.profile()))
    }

    /// Hands `hit` each item whose TLLI can be answered without doubt, with its IMSI and capability.
    ///
    /// Each step is a short loop of its own. A hint that misses the TLB holds later instructions up,
    /// so page walks overlap only among hints that stand close together.
    #[inline(always)]
    pub fn probe_each<T>(
        &self,
        items: &mut [T],
        key: impl Fn(&T) -> (Key, Hash),
        mut hit: impl FnMut(&mut T, Imsi, Prepared<'_>),
    ) {
        let table = &self.tables[0];
        for items in items.chunks_mut(PREFETCHED) {
            items.iter().for_each(|item| table.hint_control(key(item).1));
            let mut slots = [&Slot::VACANT; PREFETCHED];
            for (item, place) in items.iter().zip(&mut slots) {
                if let Some(slot) = table.find(key(item).1, |_| true) {
                    *place = slot;
                    slot.probed_lines().into_iter().for_each(Line::hint);
                }
            }
            for (item, slot) in items.iter().zip(&slots) {
                let (key, hash) = key(item);
                self.pool.hint_brief(slot.profile());
                if slot.id != key.id() {
                    table.hint_all(hash);
                }
            }
            for (item, slot) in items.iter_mut().zip(&slots) {
                let (key, hash) = key(item);
                let probe = if serves(slot, key) {
                    self.vouch(slot)
                } else {
                    std::hint::cold_path();
                    self.probe(key, hash)
                };
                if let Some((imsi, number)) = probe
                    && let Some(prepared) = self.pool.prepared(number, self.isolated)
                {
                    hit(item, imsi, prepared);
                }
            }
        }
    }
}

#[inline(always)]
fn serves(slot: &Slot, key: Key) -> bool {
    slot.id == key.id() && (slot.node == key.node || slot.node == Node::ANY)
}
