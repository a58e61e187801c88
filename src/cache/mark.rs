//! Deletions, and the marks that stop a record from being supplied.

use super::aliases::{Alias, Holders};
use super::merge::marked;
use super::pool::{EMPTY, Lookup};
use super::profile::Flags;
use super::record::Origin;
use super::record_command::{Action, Effects, Invalidation};
use super::segments::Segments;
use super::slot::Slot;
use super::step::Step;
use super::tables::Tables;
use super::tracking::{Guti, Tracking};
use crate::types::{QMC_CONFIG, Reason};
use smallvec::SmallVec;

pub(super) const UNCONFIRM: Invalidation = Invalidation::flags(Flags::UNCONFIRMED, Flags::empty());

/// Marks the record under the step's key, or each entry of its TLLI that may be the phone's.
pub(super) fn mark(tables: &mut Tables, step: &mut Step<'_, impl Effects>, mark: Invalidation) {
    let key = step.key;
    let entries: SmallVec<[Slot; Holders::MOST]> = if key.is_tlli() {
        let siblings = tables.tllis.siblings(key, step.hash).into_iter();
        siblings.filter(|slot| tables.covers(key, None, slot)).collect()
    } else {
        tables.records.get(key, step.hash).into_iter().collect()
    };
    if mark.forget.is_some() && mark.via.is_none() {
        remember_deletion(tables, step, entries.is_empty());
    }
    for slot in entries.into_iter().filter(|slot| slot.stamp < mark.before) {
        mark_entry(tables, step, slot, mark);
    }
}

/// Marks the record at the step's place, if it has the step's S-TMSI.
pub(super) fn mark_holder(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    mark: Invalidation,
) {
    let holder = tables.holder(step.hash, Alias::Temporary(step.key)).copied();
    if let Some(slot) = holder
        .filter(|slot| slot.stamp < mark.before && tables.covers(step.key, mark.core_pool, slot))
    {
        mark_entry(tables, step, slot, mark);
    }
}

pub(super) fn mark_entry(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    old: Slot,
    mark: Invalidation,
) {
    let (key, origin) = (old.key(), step.cause.origin);
    // Of a mark that comes through a former TLLI, only a deletion holds.
    let mark = match (mark.via.is_some_and(|via| old.linked() != Some(via)), mark.forget) {
        (false, _) => mark,
        (true, Some(reason)) => Invalidation { via: mark.via, ..Invalidation::forget(reason) },
        (true, None) => return,
    };
    if key.is_anonymous() && mark.unlink {
        return tables.evict(step, old, mark.forget.unwrap_or(Reason::IdentityReused));
    }
    let transient = tables.flags(&old).contains(Flags::TRANSIENT);
    if let Some(reason) = mark.forget.filter(|_| mark.via.is_none() && !transient) {
        tables.report_deleted(step, &old, reason, !(1 << QMC_CONFIG));
    }
    if let Some(imsi) = old.linked().filter(|_| old.is_copy() && !transient) {
        step.send(imsi, Action::Invalidation(Invalidation { via: Some(key), ..mark }));
    }
    if key.is_tlli() && (mark.unlink || transient && mark.forget.is_some()) {
        return tables.discard(&step.cause, old);
    }

    let held = tables.pool.get(old.profile()).draft();
    let live = matches!(origin, Origin::Wire | Origin::Api | Origin::Peer);
    let (mut draft, mut slot) = (marked(held, &mark, live && tables.is_suspect(&old, true)), old);
    let unlinks = mark.unlink && old.link != 0;
    if mark.unlink {
        slot.set_temporary(None);
        slot.tracking = Tracking { reported: old.tracking.reported, ..Tracking::default() };
    } else if mark.set.contains(Flags::GUTI_MAY_HAVE_CHANGED) && !old.is_gprs() {
        slot.tracking.set_guti(Guti::MayHaveChanged);
        if key.is_anonymous() && !held.facts.flags.contains(Flags::GUTI_CONFIRMED) {
            draft.facts.flags.set(
                Flags::GUTI_MAY_HAVE_CHANGED,
                held.facts.flags.contains(Flags::GUTI_MAY_HAVE_CHANGED),
            );
        }
    }
    // The phone may go on under a record without an IMSI, and a binding must not bring this one back.
    if unlinks && mark.forget.is_none() && origin == Origin::Wire && !old.is_gprs() {
        draft.facts.flags |= Flags::UNCONFIRMED;
    }
    // A deletion takes a new stamp even if it changes nothing, so that an older write loses.
    if draft == held && !unlinks && mark.forget.is_none() {
        if slot != old && !old.is_gprs() {
            tables.store_tracking(step, &old, slot);
        }
        return;
    }

    let profile = tables.pool.look_up(draft);
    // A mark is on anybody's word, so it does not move the record to its sender's share.
    let peer = std::mem::replace(&mut step.cause.peer, old.peer());
    let slot = tables.store(step, slot, profile);
    match old.linked() {
        Some(link) if unlinks => {
            // A later write may have overtaken the mark, and its copy must go too.
            let stamp = std::mem::replace(&mut step.cause.stamp, slot.stamp);
            tables.drop_link(step, key, link);
            step.cause.stamp = stamp;
        }
        Some(_) => tables.send_copy(step, &slot, 0),
        None => {}
    }
    step.cause.peer = peer;
}

/// Makes an older write that is still to come lose against the step's deletion.
pub(super) fn remember_deletion(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    leave_entry: bool,
) {
    tables.note_forgotten(step);
    // The disk gives its own deletions after what they delete.
    let can_be_loaded = step.key.is_imsi() || step.key.is_tlli();
    if leave_entry
        && can_be_loaded
        && step.cause.origin != Origin::Disk
        && tables.trust().is_loading()
    {
        tables.store(step, Slot::new(step.key), Lookup::Known(EMPTY));
    }
}
