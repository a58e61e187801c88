//! Whole records that come and go by the word of the disk, the group or the API.

use super::journal::Entry;
use super::loading::Loading;
use super::mark::{UNCONFIRM, mark_entry, remember_deletion};
use super::peer::Peer;
use super::pool::{EMPTY, Lookup};
use super::profile::Flags;
use super::record::{Origin, Record};
use super::record_command::{Action, Effects};
use super::segments::Segments;
use super::slot::Slot;
use super::step::Step;
use super::tables::Tables;
use super::tlli::clear_siblings;
use super::tracking::Tracking;
use crate::types::{Key, Reason, Stamp, System};

/// Puts `slot` in place, unless a newer entry is there.
pub(super) fn restore(
    tables: &mut Tables,
    loading: Option<&Loading>,
    step: &mut Step<'_, impl Effects>,
    mut slot: Slot,
    profile: Lookup,
) {
    let (key, from_peer) = (step.key, step.cause.origin == Origin::Peer);
    let old = tables.get(key, step.hash);
    let is_as_held = |old: &Slot| {
        tables.pool.get(old.profile()).parts() == tables.pool.resolve(&profile).parts()
    };
    if let Some(newer) = old.filter(|old| old.stamp > step.cause.stamp) {
        if from_peer && !is_as_held(&newer) {
            mark_entry(tables, step, newer, UNCONFIRM);
        }
        if let Some(loading) = loading {
            loading.fill_from_disk(tables, step, newer, &profile);
        }
        return;
    }
    if tables.was_forgotten(key, step.cause.stamp) {
        return;
    }

    if slot.tracking.reported == 0 {
        slot.tracking.reported = Tracking::seconds(step.cause.stamp);
    }
    // Redis does not hold what follows a ciphered phone, so this appliance keeps its own.
    let is_vouched = |flags: Flags| flags.intersects(Flags::VOUCHED);
    if let Some(old) = old.filter(|old| from_peer && !old.is_gprs() && is_as_held(old))
        && !is_vouched(tables.flags(&old) | tables.pool.resolve(&profile).flags())
        && old.tracking.count.is_known()
    {
        (slot.link, slot.node, slot.tracking) = (old.link, old.node, old.tracking);
    }
    if key.is_tlli() {
        if let Some(copy) = old.filter(Slot::is_copy) {
            tables.evict(step, copy, Reason::IdentityReused);
        }
        clear_siblings(tables, step);
    }
    let profile = if from_peer {
        let mut draft = tables.pool.resolve(&profile).draft();
        draft.facts.flags |= Flags::FROM_PEER;
        tables.pool.look_up(draft)
    } else {
        profile
    };

    let slot = tables.store(step, slot, profile);
    if let Some(link) = old.and_then(|old| old.linked()).filter(|&link| Some(link) != slot.linked())
    {
        tables.drop_link(step, key, link);
    }
    tables.send_copy(step, &slot, 0);
}

/// Withholds an entry that was just loaded, if the wire has marked one of its keys meanwhile. That
/// holds after the next restart too.
pub(super) fn withhold_if_marked(tables: &mut Tables, step: &mut Step<'_, impl Effects>) {
    let Some(slot) = tables.get(step.key, step.hash).filter(|slot| slot.stamp == step.cause.stamp)
    else {
        return;
    };
    let keys = [Some(slot.key()), slot.linked().filter(|_| !slot.is_gprs())];
    if keys
        .into_iter()
        .flatten()
        .any(|key| tables.trust().was_marked_while_loading(tables.hash(key)))
    {
        step.cause.origin = Origin::Upkeep;
        mark_entry(tables, step, slot, UNCONFIRM);
    }
}

/// Loads a Gb subscriber whose two keys are this shard's and meet nothing, or who is there already.
/// False, with nothing done, for any other record.
#[inline]
pub(super) fn load_plainly(tables: &mut Tables, record: &Record, profile: u32) -> bool {
    let key = record.key;
    let Some(link) =
        record.link.filter(|link| link.is_tlli() && key.is_imsi() && key.system() == System::Gprs)
    else {
        return false;
    };
    let (hash, link_hash) = (tables.hash(key), tables.hash(link));
    let is_marked = |key: Key, hash| {
        tables.trust().was_marked_while_loading(hash) || tables.was_forgotten(key, record.stamp)
    };
    if !tables.owns(link_hash) || is_marked(key, hash) || is_marked(link, link_hash) {
        return false;
    }
    let (mut own, mut copy) = (Slot::new(key), Slot::new(link));
    own.set_temporary(Some(link));
    (own.detail, own.tracking.reported, copy.link) =
        (record.device, Tracking::seconds(record.stamp), key.id());
    for slot in [&mut own, &mut copy] {
        slot.stamp = record.stamp;
        slot.set_profile(profile, Peer::CONTROL);
    }
    let has_sibling = !tables.tllis.siblings(link, link_hash).is_empty();
    match tables.records.get(key, hash) {
        None if !has_sibling
            && tables.records.has_room(hash)
            && tables.tllis.has_room(link_hash) => {}
        held => return held == Some(own) && tables.tllis.get(link, link_hash) == Some(copy),
    }
    tables.account(&own, true);
    tables.account(&copy, true);
    tables.records.insert(hash, own);
    tables.tllis.insert(link_hash, copy);
    true
}

pub(super) fn remove(
    tables: &mut Tables,
    loading: Option<&Loading>,
    step: &mut Step<'_, impl Effects>,
    before: Stamp,
) {
    let by_api = step.cause.origin == Origin::Api;
    match tables.get(step.key, step.hash) {
        // From disk or a peer, a TLLI names a record without an IMSI only.
        Some(copy) if copy.is_copy() && !by_api => return,
        Some(newer) if newer.stamp >= before => {
            if let Some(loading) = loading {
                loading.fill_from_disk(tables, step, newer, &Lookup::Known(EMPTY));
            }
            return;
        }
        Some(copy) if copy.is_copy() => {
            tables.discard(&step.cause, copy);
            if let Some(imsi) = copy.linked() {
                step.send(imsi, Action::Remove { before });
            }
        }
        Some(slot) => tables.evict(step, slot, Reason::Api),
        // Another appliance may hold what this one lacks.
        None if by_api => tables
            .journals
            .write(Entry::Remove { key: step.key, stamp: step.cause.stamp }, Origin::Api),
        None => {}
    }
    remember_deletion(tables, step, true);
}
