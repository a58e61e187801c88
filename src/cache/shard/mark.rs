//! Deletions, and the marks that stop a record from being supplied.

use super::{Shard, Step, copy::MAX_SIBLINGS};
use crate::cache::pool::{EMPTY, Lookup};
use crate::cache::table::Slot;
use crate::cache::{Action, Effects, Entry, Flags, Mark, Origin};
use crate::types::{QMC_CONFIG, Reason, Stamp, System};
use smallvec::SmallVec;

/// What is known of the capabilities, and goes with them.
const OF_THE_PARTS: Flags =
    Flags::VOICE_KNOWN.union(Flags::VOICE_SUPPORTED).union(Flags::UNCONFIRMED);

impl Shard {
    pub(super) fn mark(&mut self, step: &mut Step<'_, impl Effects>, mark: Mark) {
        let key = step.key;
        let covered = self
            .table(key)
            .siblings(key.id(), step.hash)
            .filter(|slot| self.covers(key, mark.realm, slot));
        let entries: SmallVec<[Slot; MAX_SIBLINGS]> = covered.copied().collect();
        if mark.forget.is_some() && mark.via.is_none() {
            self.remember_deletion(step, entries.is_empty());
        }
        for slot in entries.into_iter().filter(|slot| slot.stamp < mark.before) {
            self.mark_entry(step, slot, mark);
        }
    }

    pub(super) fn mark_entry(&mut self, step: &mut Step<'_, impl Effects>, old: Slot, mark: Mark) {
        let key = old.key();
        // Of a mark that comes through a former temporary identity, only a deletion holds.
        let mark = match (mark.via.is_some_and(|via| old.linked() != Some(via)), mark.forget) {
            (false, _) => mark,
            (true, Some(reason)) => Mark { via: mark.via, ..Mark::forget(reason) },
            (true, None) => return,
        };
        let transient = self.flags(&old).contains(Flags::TRANSIENT);
        if let Some(reason) = mark.forget.filter(|_| mark.via.is_none() && !transient) {
            self.report_deleted(step, &old, reason, !(1 << QMC_CONFIG));
        }
        if let Some(imsi) = old.linked().filter(|_| old.is_copy() && !transient) {
            step.send(imsi, Action::Mark(Mark { via: Some(key), ..mark }));
        }
        if !key.is_imsi() && (mark.unlink || transient && mark.forget.is_some()) {
            return self.discard(&step.cause, old);
        }
        let held = self.pool.get(old.profile()).draft();
        let mut draft = held;
        let live = matches!(step.cause.origin, Origin::Wire | Origin::Api | Origin::Peer);
        if live && self.is_suspect(&old, true) {
            draft.facts.flags |= Flags::UNCONFIRMED;
        }
        if mark.unlink || mark.forget.is_some() && draft.facts.flags.contains(Flags::UNCONFIRMED) {
            draft.facts.flags -= Flags::SHOWN | Flags::BOUND;
        }
        if mark.forget.is_some() {
            draft.parts[..QMC_CONFIG].fill(None);
            draft.facts.flags -= OF_THE_PARTS;
        }
        draft.facts.flags = (draft.facts.flags - mark.unset) | mark.set;
        let unlinks = mark.unlink && old.link != 0;
        // The phone may go on under a record without an IMSI, and a binding must not bring this one back.
        if unlinks
            && mark.forget.is_none()
            && step.cause.origin == Origin::Wire
            && key.system() != System::Gprs
        {
            draft.facts.flags |= Flags::UNCONFIRMED;
        }
        // A deletion takes a new stamp even if it changes nothing, so that an older write loses.
        if draft == held && !unlinks && mark.forget.is_none() {
            return;
        }
        let (profile, mut slot) = (self.pool.look_up(draft), old);
        if unlinks {
            slot.set_temporary(None);
        }
        // A mark is on anybody's word, so it does not move the record to its sender's share.
        let peer = std::mem::replace(&mut step.cause.peer, old.peer());
        let slot = self.store(step, slot, profile);
        match old.linked().filter(|_| key.is_imsi()) {
            Some(link) if unlinks => self.drop_link(step, key, link),
            Some(_) => self.send_copy(step, &slot, 0),
            None => {}
        }
        step.cause.peer = peer;
    }

    pub(super) fn remove(&mut self, step: &mut Step<'_, impl Effects>, before: Stamp) {
        match self.table(step.key).get(step.key, step.hash) {
            // From disk or a peer, a temporary key names a record without an IMSI only.
            Some(copy) if copy.is_copy() && step.cause.origin != Origin::Api => return,
            Some(newer) if newer.stamp >= before => {
                return self.fill_from_disk(step, newer, &Lookup::Known(EMPTY));
            }
            Some(copy) if copy.is_copy() => {
                self.discard(&step.cause, copy);
                copy.linked().inspect(|&imsi| step.send(imsi, Action::Remove { before }));
            }
            Some(slot) => self.evict(step, slot, Reason::Api),
            // Another appliance may hold what this one lacks.
            None if step.cause.origin == Origin::Api => {
                self.journal(Entry::Remove { key: step.key, stamp: step.cause.stamp }, Origin::Api)
            }
            None => {}
        }
        self.remember_deletion(step, true);
    }

    /// Makes an older write that is still to come lose against the step's deletion.
    fn remember_deletion(&mut self, step: &mut Step<'_, impl Effects>, leave_entry: bool) {
        self.note_forgotten(step);
        // The disk gives its own deletions after what they delete.
        if leave_entry && step.cause.origin != Origin::Disk && self.commons.trust.is_loading() {
            self.store(step, Slot::new(step.key), Lookup::Known(EMPTY));
        }
    }
}
