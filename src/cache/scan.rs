//! Turns entries into records, for the control plane.

use super::profile::{Facts, Flags, Profile};
use super::record::Record;
use super::segments::Segments;
use super::slot::Slot;
use super::tables::Tables;
use crate::types::Key;
use std::sync::Arc;

/// The record of which an entry is the whole or the copy.
pub(super) fn record_of(tables: &Tables, slot: &Slot) -> Record {
    let mut profile = tables.pool.get(slot.profile()).clone();
    if slot.stamp <= tables.horizon && tables.is_suspect(slot, false) {
        let facts = Facts { flags: profile.flags() | Flags::UNCONFIRMED, ..profile.facts() };
        profile = Arc::new(Profile::new(profile.parts().clone(), facts));
    }
    let imsi = slot.imsi().map(|imsi| Key::imsi(slot.key().system(), imsi));
    let key = imsi.unwrap_or(slot.filed_under());
    let link = slot.temporary().filter(|_| !key.is_temporary());
    Record { key, link, device: slot.device(), stamp: slot.stamp, profile, tracking: slot.tracking }
}

/// A segment's entries as they were at one moment, on their way to becoming records.
pub struct Scan {
    slots: Vec<Slot>,
    pub records: Vec<Record>,
    /// The next segment that holds anything.
    pub next: Option<usize>,
}

impl Scan {
    /// The segments of the table of records come first.
    pub(super) fn begin(tables: &mut Tables, segment: usize) -> Self {
        let (records, tllis) = (&tables.records, &tables.tllis);
        let (first, count) =
            (records.segment_count(), records.segment_count() + tllis.segment_count());
        let slots: Vec<Slot> = match segment.checked_sub(first) {
            None => records.segment(segment).iter().copied().collect(),
            Some(_) if segment >= count => Vec::new(),
            Some(index) => tllis.slots(index).filter(|entry| entry.link == 0).collect(),
        };
        let is_empty = |segment: usize| match segment.checked_sub(first) {
            None => records.segment(segment).is_empty(),
            Some(index) => tllis.segment_is_empty(index),
        };
        let next = (segment.saturating_add(1)..count).find(|&next| !is_empty(next));
        tables.pool.frozen = true;
        Self { records: Vec::with_capacity(slots.len()), slots, next }
    }

    /// Does a bounded part of it. True once it is done.
    pub(super) fn advance(&mut self, tables: &mut Tables) -> bool {
        let slots = self.slots.drain(self.slots.len().saturating_sub(128)..);
        let listed = slots.filter(|slot| tables.is_record(slot) && !tables.has_expired(slot));
        self.records.extend(listed.map(|slot| record_of(tables, &slot)));
        tables.pool.frozen = !self.slots.is_empty();
        self.slots.is_empty()
    }
}
