//! The short way for most Gb traffic, which shows only that a TLLI is in use.

use super::hash::Hash;
use super::mark::{UNCONFIRM, mark_entry};
use super::pool::Lookup;
use super::profile::Flags;
use super::record_command::{Action, Effects};
use super::segments::Segments;
use super::step::Step;
use super::tables::Tables;
use super::tlli::TOUCH_INTERVAL;
use crate::memory::Line;
use crate::types::{CAPABILITY_ROOM, Imsi, Key, Stamp};

/// What a UNITDATA without GMM signalling says of its phone.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    /// As the SGSN states it.
    pub imsi: Option<Imsi>,
    /// 0 if unknown.
    pub cell: u64,
    /// The SGSN's capability, filled up with zeros.
    octets: [u8; CAPABILITY_ROOM],
    len: u8,
}

impl Sighting {
    /// None for a capability that is long, or that may be a placeholder.
    #[inline(always)]
    pub fn new(imsi: Option<Imsi>, cell: u64, capability: Option<&[u8]>) -> Option<Self> {
        let mut sighting = Self { imsi, cell, octets: [0; _], len: 0 };
        if let Some(capability) = capability {
            capability.first().filter(|&&first| first != 0)?;
            sighting.octets.get_mut(..capability.len())?.copy_from_slice(capability);
            sighting.len = capability.len() as u8;
        }
        Some(sighting)
    }

    #[inline(always)]
    pub fn capability(&self) -> Option<&[u8]> {
        (self.len != 0).then(|| &self.octets[..self.len.into()])
    }
}

/// Entries with a later stamp have neither expired nor come into doubt.
#[inline(always)]
fn horizon(tables: &Tables) -> Stamp {
    tables.horizon.max(tables.trust().latest_doubt())
}

/// Does what an update of the step's TLLI would do, if that is only to move its stamp and its cell.
/// False, with nothing changed, if there may be more to it.
#[inline(always)]
pub(super) fn sight(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    sighting: &Sighting,
) -> bool {
    const UNSETTLED: Flags = Flags::WITHHELD.union(Flags::TRANSIENT).union(Flags::FROM_PEER);
    let Some(place) = tables.tllis.sole_place_of(step.key, step.hash) else { return false };
    let mut slot = tables.tllis.slot(place);
    let Some(record) = slot.linked() else { return false };
    let is_settled = if sighting.len == 0 {
        !tables.flags(&slot).intersects(UNSETTLED)
    } else {
        let held = tables.pool.briefs(true).prepared(slot.profile());
        held.is_some_and(|held| *held.len == sighting.len && *held.octets == sighting.octets)
    };
    let is_same_phone = sighting.imsi.is_none_or(|imsi| record.as_imsi() == Some(imsi));
    if !(is_settled && is_same_phone && slot.stamp > horizon(tables)) {
        return false;
    }

    let (cause, old_peer) = (&step.cause, slot.peer());
    let moved = sighting.cell != 0 && sighting.cell != slot.detail;
    if moved || cause.stamp >= slot.stamp + TOUCH_INTERVAL {
        slot.detail = if moved { sighting.cell } else { slot.detail };
        slot.stamp = slot.stamp.max(cause.stamp);
        slot.set_profile(slot.profile(), cause.peer);
        tables.tllis.replace(step.hash, place, old_peer, slot);
        tables.trust().changed(step.hash);
        step.send(record, Action::Touch { temporary: step.key });
    }
    true
}

/// An IMSI's TLLI was seen in use.
#[inline(always)]
pub(super) fn touch(tables: &mut Tables, step: &mut Step<'_, impl Effects>, tlli: Key) {
    // Within one period there is nothing to journal.
    let since = tables.period_start.max(horizon(tables));
    if step.cause.stamp < tables.period_start + tables.commons.ttl / 4
        && let Some(slot) = tables.records.get_mut(step.key, step.hash)
        && slot.stamp > since
        && slot.linked() == Some(tlli)
        && slot.peer() == step.cause.peer
    {
        slot.stamp = slot.stamp.max(step.cause.stamp);
        tables.trust().changed(step.hash);
    } else {
        touch_in_full(tables, step, tlli);
    }
}

#[inline(never)]
fn touch_in_full(tables: &mut Tables, step: &mut Step<'_, impl Effects>, tlli: Key) {
    match tables.records.get(step.key, step.hash).filter(|slot| slot.linked() == Some(tlli)) {
        Some(slot) if tables.is_suspect(&slot, true) => mark_entry(tables, step, slot, UNCONFIRM),
        Some(slot) => _ = tables.store(step, slot, Lookup::Known(slot.profile())),
        None => tables.drop_link(step, step.key, tlli),
    }
}

/// Asks for what [`sight`] reads of these TLLIs, and what [`touch`] reads of these records.
pub(super) fn hint(tables: &Tables, tllis: &[Hash], records: &[Hash]) {
    tllis.iter().for_each(|&hash| tables.tllis.hint(hash));
    records.iter().for_each(|&hash| tables.records.hint_control(hash));
    for slot in records.iter().filter_map(|&hash| tables.records.find(hash, |_| true)) {
        Line::ends(slot).into_iter().for_each(Line::hint);
    }
}
