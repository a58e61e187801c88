//! Writes under a TLLI, and keeps its entry in step with its IMSI's.

use super::aliases::Holders;
use super::merge::OF_THE_LINK;
use super::pool::Lookup;
use super::profile::Flags;
use super::record::Origin;
use super::record_command::{Action, Effects, Invalidation, Link, MergePolicy, Update};
use super::segments::Segments;
use super::slot::Slot;
use super::step::Step;
use super::tables::Tables;
use super::update::{is_late, merged_profile};
use crate::types::{Imsi, Key, Node, RADIO, Reason, Stamp, System};
use smallvec::SmallVec;

/// Use alone moves a stamp no more often than this.
pub(super) const TOUCH_INTERVAL: Stamp = 1_000_000;

pub(super) fn update_tlli(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    update: &mut Update,
) {
    let old = tables.find_tlli(step.key, step.hash);
    if old.is_some_and(|old| is_only_in_use(tables, step, old, update)) {
        return;
    }
    let own = tables.tllis.get(step.key, step.hash).filter(|own| !tables.has_expired(own));
    if step.cause.origin == Origin::Wire && is_late(tables, step, own, update) {
        return;
    }
    let same = old.filter(|old| is_same_phone(tables, step.key, old, update));
    let is_transient = |slot: Slot| tables.flags(&slot).contains(Flags::TRANSIENT);
    let stays_transient = same.is_some_and(is_transient)
        && update.merge_policy == MergePolicy::Continued
        && !update.unset.contains(Flags::TRANSIENT);
    let imsi = update.evidence.imsi.or(same.and_then(|same| same.imsi()));
    let moves = matches!(update.link, Link::Given(new) if new != step.key);
    let base = same.filter(|_| update.merge_policy != MergePolicy::Fresh);
    if (update.set.contains(Flags::TRANSIENT) || stays_transient) && !moves {
        return write_alone(tables, step, own, base, imsi, update);
    }
    if imsi.is_none() && !moves {
        if same.is_some() || update.has_content() {
            write_alone(tables, step, own, base, None, update);
        }
        return;
    }

    // The record is, or is to be, under another key. What is held here alone goes with it.
    let follows_copy = same.is_some_and(|same| same.is_copy() && !is_transient(same));
    if let Some(base) = base.filter(|_| !follows_copy) {
        carry(tables, &base, update);
    }
    if update.link == Link::Unknown {
        update.link = if update.evidence.imsi.is_some() {
            Link::Given(step.key)
        } else {
            Link::Uses(step.key)
        };
    }
    if imsi.is_none() {
        update.merge_policy = MergePolicy::Fresh;
    }
    match (own, same) {
        (_, Some(same)) if !follows_copy => tables.discard(&step.cause, same),
        // Until the IMSI's entry sends its copy, the TLLI answers with the new capability.
        (_, Some(copy)) if update.parts[RADIO].is_some() => {
            let profile = merged_profile(tables, step, Some(copy), true, Flags::empty(), update);
            tables.store(step, copy, profile);
        }
        (Some(other), None) => tables.evict(step, other, Reason::IdentityReused),
        _ => {}
    }
    let next = match (imsi, update.link) {
        (Some(imsi), _) => Key::imsi(System::Gprs, imsi),
        (None, Link::Given(new)) => new,
        (None, _) => return,
    };
    step.send(next, Action::Update(std::mem::take(update)));
}

/// Handles an update that only shows a TLLI in use, as most Gb traffic does. False for any other.
#[inline]
fn is_only_in_use(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    mut old: Slot,
    update: &Update,
) -> bool {
    let profile = tables.pool.get(old.profile());
    let unchanged = step.cause.origin == Origin::Wire
        && (update.merge_policy, update.link, update.clear, update.evidence.device)
            == (MergePolicy::Continued, Link::Unknown, 0, 0)
        && update.evidence.imsi.is_none_or(|imsi| old.imsi() == Some(imsi))
        && (profile.flags() - update.unset) | update.set == profile.flags()
        && update.parts.iter().zip(profile.parts()).all(|(new, held)| new.is_none() || new == held);
    let confirms = update.parts[RADIO].is_some();
    let doubted = old.stamp <= tables.horizon && tables.is_suspect(&old, true)
        || profile.flags().intersects(Flags::UNCONFIRMED | Flags::FROM_PEER) && confirms;
    if !unchanged || doubted && confirms {
        return false;
    }
    let moved = update.cell != 0 && update.cell != old.detail;
    // A passing TLLI runs out however much it is used.
    if !doubted
        && !profile.flags().contains(Flags::TRANSIENT)
        && (moved || step.cause.stamp >= old.stamp + TOUCH_INTERVAL)
    {
        old.detail = if moved { update.cell } else { old.detail };
        tables.store(step, old, Lookup::Known(old.profile()));
        if let Some(imsi) = old.linked() {
            step.send(imsi, Action::Touch { temporary: old.key() });
        }
    }
    true
}

/// Whether a TLLI's entry belongs to the subscriber whom the update concerns.
fn is_same_phone(tables: &Tables, key: Key, old: &Slot, update: &Update) -> bool {
    // The SGSN has just handed the TLLI to somebody whose record comes with the update.
    let is_handed_out =
        update.merge_policy == MergePolicy::Fresh && update.link == Link::Given(key);
    if is_handed_out || old.imsi().zip(update.evidence.imsi).is_some_and(|(a, b)| a != b) {
        return false;
    }
    let profile = tables.pool.get(old.profile());
    let doubted = profile.flags().contains(Flags::UNCONFIRMED) || tables.is_suspect(old, true);
    let held = &profile.parts()[RADIO];
    !doubted
        || update.merge_policy == MergePolicy::Continued
        || held.is_some() && *held == update.parts[RADIO]
}

/// Puts what an entry holds beneath an update that goes to another key.
fn carry(tables: &Tables, from: &Slot, update: &mut Update) {
    let profile = tables.pool.get(from.profile());
    if profile.flags().intersects(Flags::WITHHELD) || tables.is_suspect(from, true) {
        return;
    }
    for (place, (part, held)) in update.parts.iter_mut().zip(profile.parts()).enumerate() {
        if part.is_none() && update.clear >> place & 1 == 0 {
            part.clone_from(held);
        }
    }
    update.set |= profile.flags() - OF_THE_LINK - update.unset;
}

/// Writes a record that has no IMSI, or a passing TLLI. `own` is replaced, and `base` built on.
fn write_alone(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    own: Option<Slot>,
    base: Option<Slot>,
    imsi: Option<Imsi>,
    update: &Update,
) {
    let mut slot = Slot::new(step.key);
    slot.link = imsi.map_or(0, |imsi| Key::imsi(System::Gprs, imsi).id());
    slot.detail = if update.cell == 0 { base.map_or(0, |base| base.detail) } else { update.cell };
    let profile = merged_profile(tables, step, base, base.is_some(), Flags::empty(), update);
    if let Some(moved) = base.filter(|base| base.key() != step.key && !base.is_copy()) {
        tables.discard(&step.cause, moved);
    }
    if let Some(other) =
        own.filter(|own| base != Some(*own) && own.imsi().is_none_or(|held| Some(held) != imsi))
    {
        tables.evict(step, other, Reason::IdentityReused);
    }
    clear_siblings(tables, step);
    tables.store(step, slot, profile);
}

/// Takes what an IMSI's entry now says.
pub(super) fn take_copy(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    imsi: Imsi,
    cell: u64,
    profile: Lookup,
) {
    let (master, via) = (Key::imsi(System::Gprs, imsi), Some(step.key));
    let forget = Invalidation {
        via,
        before: step.cause.stamp + 1,
        ..Invalidation::forget(Reason::IdentityReused)
    };
    if tables.was_forgotten(step.key, step.cause.stamp) && !tables.pool.resolve(&profile).is_empty()
    {
        return step.send(master, Action::Invalidation(forget));
    }
    let mut slot = Slot::new(step.key);
    match tables.tllis.get(step.key, step.hash) {
        // A TLLI takes a new capability at once, so an older copy must not bring back the last.
        Some(own)
            if own.link == master.id()
                && step.cause.origin == Origin::Wire
                && own.stamp > step.cause.stamp
                && tables.pool.get(own.profile()).parts()[RADIO]
                    != tables.pool.resolve(&profile).parts()[RADIO] =>
        {
            return tables.discard(&step.cause, own);
        }
        Some(own) if own.link == master.id() => slot = own,
        Some(other) if other.stamp > step.cause.stamp && step.cause.origin != Origin::Api => {
            // While state loads, an entry without an IMSI stands for a deletion.
            let mark = if other.is_copy() {
                Invalidation { via, ..Invalidation::UNLINK }
            } else {
                Invalidation { unlink: true, ..forget }
            };
            return step.send(master, Action::Invalidation(mark));
        }
        Some(other) => tables.evict(step, other, Reason::IdentityReused),
        None => {}
    }
    if slot.link == 0 {
        clear_siblings(tables, step);
    }
    slot.link = master.id();
    if cell != 0 {
        slot.detail = cell;
    }
    tables.store(step, slot, profile);
}

/// The TLLI now has an owner at the step's node. A binding for any node goes, or if this is one, the others do.
#[inline]
pub(super) fn clear_siblings(tables: &mut Tables, step: &mut Step<'_, impl Effects>) {
    let key = step.key;
    let siblings =
        tables.tllis.siblings(key, step.hash).into_iter().filter(|entry| entry.node != key.node);
    let others: SmallVec<[Slot; Holders::MOST]> = siblings.collect();
    let stalest =
        others.iter().min_by_key(|slot| slot.stamp).filter(|_| others.len() >= Holders::MOST);
    for other in &others {
        if Some(other) == stalest {
            tables.evict(step, *other, Reason::Evicted);
        } else if [key.node, other.node].contains(&Node::ANY) && other.stamp <= step.cause.stamp {
            tables.evict(step, *other, Reason::IdentityReused);
        }
    }
}
