//! What the control plane reads and writes, and QMC configurations, which are merged off the fast path.

use super::{Shard, Step, device};
use crate::cache::pool::Lookup;
use crate::cache::table::Slot;
use crate::cache::{
    Action, Blob, Carried, Cause, Change, Effects, Evidence, Facts, Flags, Link, Mark, Op, Origin,
    Profile, QmcChange, Record, Update,
};
use crate::types::{Key, Kind, QMC_CONFIG, Reason, Stamp, System};
use crate::wire::qmc;
use std::sync::Arc;

/// A segment's entries as they were at one moment, on their way to becoming records.
pub struct Scan {
    slots: Vec<Slot>,
    pub records: Vec<Record>,
    /// The next segment that holds anything.
    pub next: Option<usize>,
}

impl Op {
    /// The operation for a change that is applied at `now`.
    pub fn of_change(change: &Change, origin: Origin, now: Stamp) -> Self {
        let key = change.key();
        let past = |stamp: Stamp| {
            if origin == Origin::Api { now } else { stamp.min(now) }
        };
        let (stamp, action) = match *change {
            Change::Set { kind, ref capability, .. } => {
                let mut update = Update { clear: 1 << kind.part(), ..Update::default() };
                // The core vouches for a capability that it puts under a temporary identity.
                update.set.set(Flags::BOUND, !key.is_imsi() && capability.is_some());
                update.unset.set(Flags::BLIND, key.is_imsi() && capability.is_some());
                update.parts[kind.part()] = capability.clone();
                (now, Action::Update(update))
            }
            Change::Device { device, .. } => (
                now,
                Action::Update(Update {
                    evidence: Evidence { device, ..Evidence::default() },
                    ..Update::default()
                }),
            ),
            Change::Bind { temporary, .. } => (
                now,
                Action::Update(Update {
                    link: Link::Given(temporary),
                    set: Flags::BOUND,
                    ..Update::default()
                }),
            ),
            Change::Remove { before, .. } => {
                (past(before.saturating_sub(1)), Action::Remove { before })
            }
            Change::Forget { realm, before, .. } => {
                (past(before), Action::Mark(Mark { realm, before, ..Mark::forget(Reason::Api) }))
            }
            Change::Restore(ref record) => {
                return Self::of_record(
                    record,
                    Carried::Shared(record.profile.clone()),
                    origin,
                    now,
                );
            }
        };
        Self { key, cause: Cause::without_frame(origin, stamp), action }
    }

    fn of_record(record: &Record, profile: Carried, origin: Origin, now: Stamp) -> Self {
        let stamp = if origin == Origin::Api { now } else { record.stamp.min(now) };
        let action = Action::Restore { link: record.link, device: record.device, profile };
        Self { key: record.key, cause: Cause::without_frame(origin, stamp), action }
    }
}

impl Shard {
    /// The operation for a change to a key of this shard; none if nothing is left to do.
    ///
    /// It leaves alone the count of a profile that the shard has, since the thread that reads the
    /// disk is writing to it. For a change from disk, no operation may be waiting.
    #[inline]
    pub fn begin_change(&mut self, change: &Change, origin: Origin, now: Stamp) -> Option<Op> {
        if let (Change::Restore(record), Origin::Disk) = (change, origin)
            && let Some(number) = self.pool.adopt(&record.profile)
        {
            if record.stamp <= now && self.load_plainly(record, number) {
                return None;
            }
            self.pool.acquire(number);
            return Some(Op::of_record(record, Carried::Here(number), origin, now));
        }
        Some(Op::of_change(change, origin, now))
    }

    pub(super) fn restore(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        link: Option<Key>,
        device: u64,
        profile: Lookup,
    ) {
        let key = step.key;
        let old = self.table(key).get(key, step.hash);
        let from_peer = step.cause.origin == Origin::Peer;
        if let Some(newer) = old.filter(|old| old.stamp > step.cause.stamp) {
            if from_peer
                && self.pool.get(newer.profile()).parts() != self.pool.resolve(&profile).parts()
            {
                self.mark_entry(step, newer, Mark::flags(Flags::UNCONFIRMED, Flags::empty()));
            }
            return self.fill_from_disk(step, newer, &profile);
        }
        if self.is_overtaken(step) {
            return;
        }
        let mut slot = Slot::new(key);
        slot.detail = if key.is_imsi() || key.system() != System::Gprs { device } else { 0 };
        if key.is_imsi() {
            slot.set_temporary(
                link.filter(|link| !link.is_imsi() && link.system() == key.system()),
            );
        } else {
            old.filter(Slot::is_copy)
                .inspect(|&copy| self.evict(step, copy, Reason::IdentityReused));
            self.clear_siblings(step, self.pool.resolve(&profile).facts().realm);
        }
        let profile = if from_peer {
            let mut draft = self.pool.resolve(&profile).draft();
            draft.facts.flags |= Flags::FROM_PEER;
            self.pool.look_up(draft)
        } else {
            profile
        };
        let slot = self.store(step, slot, profile);
        if let Some(link) = old
            .and_then(|old| old.linked())
            .filter(|&link| key.is_imsi() && Some(link) != slot.linked())
        {
            self.drop_link(step, key, link);
        }
        self.send_copy(step, &slot, 0);
    }

    pub(super) fn change_qmc(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        change: QmcChange,
        value: &Blob,
    ) {
        let old = self.table(step.key).get(step.key, step.hash);
        if let Some(imsi) = old.filter(Slot::is_copy).and_then(|copy| copy.linked()) {
            return step.send(imsi, Action::Qmc { change, value: value.clone() });
        }
        let slot = old.unwrap_or(Slot::new(step.key));
        let (held, mut merged) = (self.pool.get(slot.profile()).clone(), Vec::new());
        let stored = held.parts()[QMC_CONFIG].as_deref().unwrap_or_default();
        let kind =
            if step.key.system() == System::Eps { Kind::EpsQmcConfig } else { Kind::QmcConfig };
        let changed = match (change, kind) {
            (QmcChange::Activate(version), Kind::QmcConfig) => {
                qmc::merge(stored, value, version, &mut merged).map(|()| true)
            }
            (QmcChange::Activate(_), _) => qmc::merge_trace(stored, value, &mut merged),
            (QmcChange::Deactivate, Kind::QmcConfig) => {
                qmc::deactivate(stored, value, &mut merged).map(|()| true)
            }
            (QmcChange::Deactivate, _) => {
                qmc::deactivate_trace(stored, value, &mut merged).map(|()| true)
            }
        };
        let blob = match changed {
            Err(_) => return step.report(&slot, false, Reason::Malformed, kind),
            Ok(changed) if !changed || merged == stored => return,
            Ok(_) if merged.is_empty() => {
                step.report(&slot, true, Reason::Deactivated, kind);
                None
            }
            Ok(_) => match self.interner.intern(&merged, step.cause.peer) {
                Ok(blob) => Some(blob),
                Err(_) => return step.report(&slot, false, Reason::StoreFull, kind),
            },
        };
        let mut draft = held.draft();
        draft.parts[QMC_CONFIG] = blob.as_ref();
        if old.is_some_and(|old| self.is_suspect(&old, true)) {
            draft.facts.flags |= Flags::UNCONFIRMED;
        }
        let profile: Lookup = self.pool.look_up(draft);
        let slot = self.store(step, slot, profile);
        self.send_copy(step, &slot, 0);
    }

    /// The entries under a key's identity, at every node, each with its cell.
    pub fn entries(&self, key: Key) -> Vec<(Record, Option<[u8; 8]>)> {
        let entries = self.table(key).siblings(key.id(), self.hash(key));
        let listed = entries
            .filter(|slot| !self.has_expired(slot) && !self.flags(slot).contains(Flags::TRANSIENT));
        listed
            .map(|slot| {
                (
                    self.record(slot),
                    (slot.detail != device(slot)).then(|| slot.detail.to_be_bytes()),
                )
            })
            .collect()
    }

    fn record(&self, slot: &Slot) -> Record {
        let mut profile = self.pool.get(slot.profile()).clone();
        if slot.stamp <= self.horizon && self.is_suspect(slot, false) {
            let facts = profile.facts();
            profile = Arc::new(Profile::new(
                profile.parts().clone(),
                Facts { flags: facts.flags | Flags::UNCONFIRMED, ..facts },
            ));
        }
        let imsi = slot.imsi().map(|imsi| Key::imsi(slot.key().system(), imsi));
        Record {
            key: imsi.unwrap_or(slot.key()),
            link: imsi.and(slot.temporary()),
            device: device(slot),
            stamp: slot.stamp,
            profile,
        }
    }

    /// Starts on a segment, counting the IMSI table's first. Only one scan may be open.
    pub fn begin_scan(&mut self, segment: usize) -> Scan {
        let [temporary, imsis] = &self.tables;
        let at = |segment: usize| {
            let (table, index) = segment
                .checked_sub(imsis.segment_count())
                .map_or((imsis, segment), |index| (temporary, index));
            (index < table.segment_count()).then(|| table.segment(index))
        };
        let mut slots = Vec::with_capacity(at(segment).map_or(0, |entries| entries.len()));
        slots.extend(at(segment).into_iter().flatten().filter(|slot| !slot.is_copy()));
        let later = (segment.saturating_add(1)..).map_while(|next| Some((next, at(next)?)));
        let next = later.filter(|(_, entries)| !entries.is_empty()).map(|(next, _)| next).next();
        self.pool.frozen = true;
        Scan { records: Vec::with_capacity(slots.len()), slots, next }
    }

    /// Does a bounded part of the scan. True once it is done.
    pub fn continue_scan(&mut self, scan: &mut Scan) -> bool {
        let slots = scan.slots.drain(scan.slots.len().saturating_sub(128)..);
        scan.records.extend(
            slots
                .filter(|slot| self.is_record(slot) && !self.has_expired(slot))
                .map(|slot| self.record(&slot)),
        );
        self.pool.frozen = !scan.slots.is_empty();
        scan.slots.is_empty()
    }
}
