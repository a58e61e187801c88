//! The only two ways that an entry changes, in and out, with their accounts and journal entries.

use super::{Shard, Step, device};
use crate::cache::pool::{EMPTY, Lookup};
use crate::cache::table::Slot;
use crate::cache::{Action, Cause, Context, Effects, Entry, Flags, Mark, Origin};
use crate::types::{Key, Kind, Reason};

impl Shard {
    #[inline]
    pub(super) fn account(&mut self, slot: &Slot, added: bool) {
        let counts = u64::from(!slot.is_copy() && self.pool.counts(slot.profile()));
        if added {
            self.pool.acquire(slot.profile());
            self.totals.subscribers += counts;
        } else {
            self.pool.release(slot.profile(), self.now);
            self.totals.subscribers -= counts;
        }
    }

    /// Writes an entry with this profile and the step's stamp, making room first. Gives it as written.
    pub(super) fn store(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        mut slot: Slot,
        profile: Lookup,
    ) -> Slot {
        let key = slot.key();
        let number = self.pool.intern(profile, self.now).unwrap_or_else(|| {
            step.report(&slot, false, Reason::StoreFull, Kind::radio(key.system()));
            EMPTY
        });
        let peer = if step.cause.origin == Origin::Wire { step.cause.peer } else { slot.peer() };
        slot.set_profile(number, peer);
        slot.stamp = slot.stamp.max(step.cause.stamp);
        self.account(&slot, true);
        self.make_room(step, key, peer);
        let old = self.tables[usize::from(key.is_imsi())].put(step.hash, slot);
        let changed = old.is_none_or(|old| {
            (old.link, old.node, old.profile(), device(&old))
                != (slot.link, slot.node, number, device(&slot))
        });
        if changed {
            self.commons.trust.changed(step.hash);
        }
        if !self.journals.is_empty() && step.cause.origin != Origin::Disk {
            self.journal_store(step.cause.origin, old, slot, changed);
        }
        old.inspect(|old| self.account(old, false));
        slot
    }

    fn journal_store(&mut self, origin: Origin, old: Option<Slot>, slot: Slot, changed: bool) {
        let epoch = |slot: Slot| slot.stamp / (self.commons.ttl / 4).max(1);
        let (key, stamp) = (slot.key(), slot.stamp);
        if !self.is_record(&slot) {
            if old.is_some_and(|old| self.is_record(&old)) {
                // Just before the stamp, so that it cannot undo the write that replaces the record.
                self.journal(Entry::Remove { key, stamp: stamp - 1 }, origin);
            }
        } else if origin != Origin::Disk
            && (changed
                || origin == Origin::Api
                || old.is_none_or(|old| epoch(old) != epoch(slot) || self.is_suspect(&old, false)))
        {
            let entry = Entry::Put {
                key,
                link: slot.linked(),
                device: device(&slot),
                stamp,
                profile: self.pool.get(slot.profile()),
            };
            let old = old.filter(|old| !old.is_copy());
            let context = Context {
                old: old.map(|old| (old.linked(), &**self.pool.get(old.profile()))),
                taught: self.taught == Some(key),
            };
            for journal in &mut self.journals {
                journal.write_over(entry, origin, context);
            }
            self.uncommitted = true;
        }
    }

    /// Takes an entry out, and tells the other table's entry.
    pub(super) fn evict(&mut self, step: &mut Step<'_, impl Effects>, slot: Slot, reason: Reason) {
        if self.is_record(&slot) {
            self.report_deleted(step, &slot, reason, u8::MAX);
        }
        self.discard(&step.cause, slot);
        match slot.linked() {
            Some(link) if slot.key().is_imsi() => self.drop_link(step, slot.key(), link),
            Some(link) if !self.flags(&slot).contains(Flags::TRANSIENT) => {
                step.send(link, Action::Mark(Mark { via: Some(slot.key()), ..Mark::UNLINK }))
            }
            _ => {}
        }
    }

    /// Takes an entry out, and tells only the journals.
    pub(super) fn discard(&mut self, cause: &Cause, slot: Slot) {
        let (key, hash) = (slot.key(), self.hash(slot.key()));
        if let Some(slot) = self.tables[usize::from(key.is_imsi())].remove(key, hash) {
            if self.is_record(&slot) {
                self.journal(
                    Entry::Remove { key, stamp: slot.stamp.max(cause.stamp.saturating_sub(1)) },
                    cause.origin,
                );
            }
            self.commons.trust.changed(hash);
            self.account(&slot, false);
        }
    }

    /// Removes an IMSI's copy: at once if it is here, so that no later operation builds on it.
    pub(super) fn drop_link(&mut self, step: &mut Step<'_, impl Effects>, imsi: Key, link: Key) {
        let (Some(imsi), hash) = (imsi.as_imsi(), self.hash(link)) else {
            return;
        };
        if hash.owner(self.commons.workers) == self.me {
            self.drop_copy(
                &mut Step { key: link, hash, cause: step.cause, effects: step.effects },
                imsi,
            );
        }
        // Also if it is here: a copy may still be on its way.
        step.send(link, Action::Drop { imsi });
    }

    pub(super) fn report_deleted(
        &self,
        step: &mut Step<'_, impl Effects>,
        slot: &Slot,
        reason: Reason,
        parts: u8,
    ) {
        for (kind, _) in self.pool.get(slot.profile()).capabilities(slot.key().system()) {
            if parts >> kind.part() & 1 != 0 {
                step.report(slot, true, reason, kind);
            }
        }
    }
}
