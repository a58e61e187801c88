//! Loading: the short way for a plain record, and traffic that marks a record before it is loaded.

mod overlap;

pub(super) use overlap::Overlap;

use super::{Shard, Step};
use crate::cache::table::Slot;
use crate::cache::{Action, Effects, Flags, Hash, Link, Mark, Origin, Peer, Record};
use crate::memory::Line;
use crate::types::{Key, System};

/// A bit for each key that the wire marked while state loaded. A collision costs a miss.
pub(super) struct Missed {
    bits: Vec<u64>,
    /// Until one is set, none needs to be read.
    pub any: bool,
}

impl Missed {
    /// Its pages become resident only as bits are set.
    pub fn new(keys: usize) -> Self {
        Self { bits: vec![0; (keys / 8).clamp(1, 1 << 22)], any: false }
    }

    #[inline(always)]
    pub fn line(&self, hash: Hash) -> Line<'_> {
        Line::of(&self.bits[self.place(hash).0])
    }

    #[inline]
    fn has(&self, hash: Hash) -> bool {
        let (word, bit) = self.place(hash);
        self.any && self.bits[word] & bit != 0
    }

    fn place(&self, hash: Hash) -> (usize, u64) {
        let bit = hash.place(64 * self.bits.len());
        (bit / 64, 1 << (bit % 64))
    }
}

/// Whether the action could make a record less fit to be supplied.
fn takes_away(action: &Action) -> bool {
    match action {
        Action::Mark(_) => true,
        Action::Update(update) => {
            update.clear != 0
                || update.set.intersects(Flags::WITHHELD | Flags::BLIND)
                || matches!(update.link, Link::Given(_))
        }
        _ => false,
    }
}

impl Shard {
    /// Loads a subscriber whose two keys are this shard's and meet nothing, or who is there already.
    /// False, with nothing done, for any other record.
    #[inline]
    pub(super) fn load_plainly(&mut self, record: &Record, profile: u32) -> bool {
        let key = record.key;
        let fits = |link: &Key| key.is_imsi() && !link.is_imsi() && link.system() == key.system();
        let Some(link) = record.link.filter(fits) else { return false };
        let (hash, link_hash) = (self.hash(key), self.hash(link));
        let is_marked =
            |key: Key, hash| self.missed.has(hash) || self.was_forgotten(key, hash, record.stamp);
        if !self.owns(link) || is_marked(key, hash) || is_marked(link, link_hash) {
            return false;
        }
        let mut own = Slot { stamp: record.stamp, detail: record.device, ..Slot::new(key) };
        own.set_temporary(Some(link));
        own.set_profile(profile, Peer::CONTROL);
        let detail = if key.system() == System::Gprs { 0 } else { record.device };
        let copy = Slot { id: link.id(), link: key.id(), detail, ..own };
        let [temporaries, imsis] = &self.tables;
        match (imsis.get(key, hash), temporaries.find(link_hash, |slot| slot.id == link.id())) {
            (None, None) if imsis.has_room(hash) && temporaries.has_room(link_hash) => {}
            held => return held == (Some(own), Some(&copy)),
        }
        for (table, hash, slot) in [(1, hash, own), (0, link_hash, copy)] {
            self.account(&slot, true);
            self.tables[table].insert(hash, slot);
            self.commons.trust.changed(hash);
        }
        true
    }

    /// Called before each action while state loads. True if it brings an entry that missed a mark.
    pub(super) fn note_while_loading(
        &mut self,
        step: &Step<'_, impl Effects>,
        action: &Action,
    ) -> bool {
        if let Some(overlap) = &mut self.overlap
            && step.key.is_imsi()
            && !matches!(step.cause.origin, Origin::Disk | Origin::Upkeep)
        {
            overlap.note(step.key.id(), action);
        }
        if step.cause.origin == Origin::Wire && takes_away(action) {
            let (word, bit) = self.missed.place(step.hash);
            self.missed.bits[word] |= bit;
            self.missed.any = true;
        }
        step.cause.origin == Origin::Disk
            && matches!(action, Action::Restore { .. } | Action::Copy { .. })
            && self.missed.has(step.hash)
    }

    /// Withholds the entry that was just loaded, also after the next restart.
    pub(super) fn withhold_loaded(&mut self, step: &mut Step<'_, impl Effects>) {
        let loaded = self.table(step.key).get(step.key, step.hash);
        if let Some(slot) = loaded.filter(|slot| slot.stamp == step.cause.stamp) {
            step.cause.origin = Origin::Upkeep;
            self.mark_entry(step, slot, Mark::flags(Flags::UNCONFIRMED, Flags::empty()));
        }
    }
}

#[cfg(test)]
mod tests;
