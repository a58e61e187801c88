//! Writes that add to a record.

use super::journal::Entry;
use super::mark::{self, UNCONFIRM};
use super::merge::{Circumstances, Merged, OF_THE_LINK, merge};
use super::pool::Lookup;
use super::profile::Flags;
use super::record::Origin;
use super::record_command::{Effects, Link, MergePolicy, Update};
use super::segments::Segments;
use super::slot::Slot;
use super::step::Step;
use super::tables::Tables;
use super::tracking::{Track, Tracking};
use crate::types::{Key, Kind, Node, QMC_CONFIG, Reason, Stamp, devices_differ};

/// Updates the record under an IMSI or an anonymous key, and makes it if it is absent.
pub(super) fn update_record(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    update: &Update,
) {
    let (old, origin) = (tables.records.get(step.key, step.hash), step.cause.origin);
    if origin == Origin::Wire && is_late(tables, step, old, update) {
        return;
    }
    let old_link = old.and_then(|old| old.linked());
    let bound = old.is_some_and(|old| tables.flags(&old).contains(Flags::BOUND));
    let link = match (update.link, old_link) {
        (Link::Unknown, _) => old_link,
        (Link::Uses(_), Some(_)) if bound => old_link,
        // The subscriber has moved on from the connection that sent this.
        (Link::Uses(key), Some(link)) if link.id() != key.id() => {
            return tables.drop_link(step, step.key, key);
        }
        (Link::Uses(key) | Link::Given(key), _) => Some(key),
    };
    if old.is_none()
        && link.is_none()
        && !update.has_content()
        && update.evidence.device == 0
        && update.track.is_none()
    {
        // Another appliance may hold what this one lacks.
        if origin == Origin::Api && update.clear != 0 {
            tables.journals.write(
                Entry::Forget { key: step.key, core_pool: None, stamp: step.cause.stamp },
                Origin::Wire,
            );
        }
        return;
    }

    let keeps = old.is_some_and(|old| outlives(tables, origin, &old, update));
    let mut slot = old.unwrap_or(Slot::new(step.key));
    slot.set_temporary(link);
    if update.evidence.device != 0 || !keeps {
        slot.detail = update.evidence.device;
    }
    if let Some(track) = &update.track {
        let vouched = bound || matches!(update.link, Link::Given(_));
        follow(&mut slot, track, vouched);
    }
    if step.teaches {
        slot.tracking.reported = Tracking::seconds(step.cause.stamp);
    }

    let (link, mut stale) = (slot.linked(), Flags::empty());
    let relinks = link.map(Key::id) != old_link.map(Key::id);
    stale.set(OF_THE_LINK, relinks || matches!(update.link, Link::Given(_)));
    let moves =
        |(new, old): (Key, Key)| new.node != old.node && ![new.node, old.node].contains(&Node::ANY);
    stale.set(Flags::SUPPLIED, link.zip(old_link).is_some_and(moves));
    let profile = merged_profile(tables, step, old, keeps, stale, update);
    if step.key.is_anonymous()
        && link.is_some()
        && tables.pool.resolve(&profile).flags().intersects(Flags::VOUCHED)
    {
        slot.tracking.set_named(true);
    }
    let slot = tables.store(step, slot, profile);
    if let Some(old_link) = old_link.filter(|&old_link| Some(old_link) != link) {
        tables.drop_link(step, step.key, old_link);
    }
    tables.send_copy(step, &slot, update.cell);
}

/// `vouched`: the record's temporary identity has the core's word, and stays.
#[inline(always)]
fn follow(slot: &mut Slot, track: &Track, vouched: bool) {
    let keeps_identity = track.temporary.is_some_and(|temporary| temporary.id() == slot.link);
    slot.tracking.follow(track, keeps_identity);
    match track.temporary {
        Some(temporary) if !vouched => {
            (slot.link, slot.node) = (temporary.id(), temporary.node);
            if !keeps_identity {
                slot.tracking.set_named(false);
            }
        }
        None if slot.link == 0 => slot.node = track.node,
        _ => {}
    }
}

/// As [`track`], for the usual case. False, with nothing done, for any other.
#[inline(always)]
pub(super) fn track_in_place(tables: &mut Tables, key: Key, stamp: Stamp, track: &Track) -> bool {
    let Some(entry) = tables.undoubted_mut(key) else { return false };
    let keeps_identity = match track.temporary {
        Some(own) if (own.id(), own.node) == (entry.link, entry.node) => true,
        None if entry.link != 0 => false,
        _ => return false,
    };
    let mut tracking = entry.tracking;
    tracking.follow(track, keeps_identity);
    if tracking.tunnels != entry.tracking.tunnels {
        return false;
    }
    entry.tracking = tracking;
    if track.paged_with.is_none() {
        entry.stamp = entry.stamp.max(stamp);
    }
    if tables.commons.workers > 1 {
        tables.trust().changed(tables.hash(key));
    }
    true
}

/// Notes what a connection has seen of a record's phone.
pub(super) fn track(tables: &mut Tables, step: &mut Step<'_, impl Effects>, track: &Track) {
    if track_in_place(tables, step.key, step.cause.stamp, track) {
        return;
    }
    let Some(old) = tables.records.get(step.key, step.hash) else { return };
    if tables.has_expired(&old) || track.paged_with.is_some() && old.stamp <= tables.horizon {
        return;
    }
    let (mut slot, flags) = (old, tables.flags(&old));
    follow(&mut slot, track, flags.contains(Flags::BOUND));
    let relinks =
        slot.link != old.link && (old.tracking.is_named() || flags.contains(Flags::GUTI_CONFIRMED));
    if relinks || old.stamp <= tables.horizon && tables.is_suspect(&old, true) {
        let set = if relinks { Flags::GUTI_MAY_HAVE_CHANGED } else { Flags::empty() };
        return update_record(
            tables,
            step,
            &Update { track: Some(*track), set, ..Update::default() },
        );
    }
    if track.paged_with.is_none() {
        slot.stamp = slot.stamp.max(step.cause.stamp);
    }
    tables.store_tracking(step, &old, slot);
}

/// Whether a newer write has come first. If this one would have changed the record, the record is withheld.
pub(super) fn is_late(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    old: Option<Slot>,
    update: &Update,
) -> bool {
    let Some(old) = old.filter(|old| old.stamp > step.cause.stamp) else {
        return old.is_none() && tables.was_forgotten(step.key, step.cause.stamp);
    };
    let held = tables.pool.get(old.profile()).parts();
    let differs = update
        .parts
        .iter()
        .zip(held)
        .any(|(new, held)| new.is_some() && held.is_some() && new != held);
    let relinks = matches!(update.link, Link::Given(key) if Some(key) != old.temporary());
    if differs || relinks || update.clear != 0 || update.set.contains(Flags::GUTI_MAY_HAVE_CHANGED)
    {
        mark::mark(tables, step, UNCONFIRM);
    }
    true
}

/// Whether what a record holds is still the phone's.
fn outlives(tables: &Tables, origin: Origin, old: &Slot, update: &Update) -> bool {
    let security = tables.pool.get(old.profile()).facts().security.zip(update.evidence.security);
    let is_other_phone = devices_differ(old.device(), update.evidence.device)
        || security.is_some_and(|(a, b)| a != b);
    update.merge_policy == MergePolicy::Continued
        && !tables.has_expired(old)
        && (origin == Origin::Api || old.is_gprs() || !is_other_phone)
}

/// The profile that an update makes of an entry's. It reports each capability that is lost.
pub(super) fn merged_profile(
    tables: &Tables,
    step: &mut Step<'_, impl Effects>,
    old: Option<Slot>,
    keeps: bool,
    stale: Flags,
    update: &Update,
) -> Lookup {
    let from_wire = step.cause.origin == Origin::Wire;
    let held = old.map(|old| tables.pool.get(old.profile()).draft()).unwrap_or_default();
    let is_suspect = old.is_some_and(|old| tables.is_suspect(&old, from_wire));
    let Merged { draft, cut_off } =
        merge(held, update, Circumstances { keeps, is_suspect, stale, from_wire });
    let Some(old) = old else { return tables.pool.look_up(draft) };
    for (place, (before, after)) in held.parts.iter().zip(&draft.parts).enumerate() {
        let is_lost = before.is_some()
            && after.is_none()
            && (!old.is_gprs() || update.clear >> place & 1 != 0);
        let reason = match (is_lost, from_wire) {
            (true, true) if place == QMC_CONFIG => Reason::Deactivated,
            (true, true) => Reason::Superseded,
            (true, false) => Reason::Api,
            (false, _) if cut_off >> place & 1 != 0 => Reason::CutOff,
            (false, _) => continue,
        };
        if let Some(kind) = Kind::at(old.key().system(), place) {
            step.report(&old, is_lost, reason, kind);
        }
    }
    if draft == held { Lookup::Known(old.profile()) } else { tables.pool.look_up(draft) }
}
