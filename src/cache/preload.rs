//! Brings what many keys need into the processor's cache at once.
//!
//! Cache misses and page walks overlap only among loads that stand close together, so each step is a
//! loop of its own.

use super::aliases::AliasPlace;
use super::hash::{Hash, Locator};
use super::profile::Profile;
use super::slot::Slot;
use super::table::Table;
use super::tables::Tables;
use crate::memory::Line;
use crate::types::RADIO;
use arrayvec::ArrayVec;
use smallvec::SmallVec;

/// The keys whose loads overlap.
pub const PREFETCHED: usize = 64;

pub(super) type Hashes = SmallVec<[Hash; PREFETCHED]>;

/// Loads the entries that are most likely those of the hashes, or the places where they would go.
#[inline(always)]
fn load_entries<'a>(table: &'a Table, hashes: &[Hash]) -> SmallVec<[&'a Slot; PREFETCHED]> {
    let mut entries = SmallVec::new();
    if !table.is_thrifty {
        hashes.iter().flat_map(|&hash| table.control_span(hash)).for_each(Line::load);
        for &hash in hashes {
            let (entry, lines) = table.candidate(hash);
            lines.into_iter().for_each(Line::hint);
            entries.extend(entry);
        }
    }
    entries
}

/// Loads what writes to these records and TLLIs will read: their entries, and a record's profile and TLLI.
pub(super) fn load_for_writes(tables: &Tables, records: &[Hash], tllis: &[Hash]) {
    tllis.iter().for_each(|&hash| tables.tllis.hint(hash));
    let records = load_entries(&tables.records, records);
    let numbers = records.iter().map(|slot| slot.profile());
    numbers.clone().for_each(|number| tables.pool.line(number).load());
    let links = records.iter().filter_map(|slot| slot.linked()).filter(|link| link.is_tlli());
    links
        .map(|tlli| tables.hash(tlli))
        .filter(|&hash| tables.owns(hash))
        .for_each(|hash| tables.tllis.hint(hash));
    numbers.flat_map(|number| Line::ends::<Profile>(tables.pool.get(number))).for_each(Line::hint);
}

/// Asks for this worker's records that hold these aliases, whose buckets have been asked for.
pub(super) fn hint_holders(tables: &Tables, aliases: &[AliasPlace]) {
    hint_records(
        tables,
        aliases.iter().filter_map(|&alias| tables.commons.aliases.likely_holder(alias)),
    );
}

/// Asks for this worker's records among these, with their profiles.
#[inline(always)]
pub(super) fn hint_records(tables: &Tables, locators: impl Iterator<Item = Locator>) {
    if tables.records.is_thrifty {
        return;
    }
    let mut hashes = ArrayVec::<Hash, PREFETCHED>::new();
    for hash in locators
        .map(|locator| tables.commons.seed.of_locator(locator))
        .filter(|&hash| tables.owns(hash))
    {
        tables.records.hint_control(hash);
        _ = hashes.try_push(hash);
    }
    let mut slots = ArrayVec::<&Slot, PREFETCHED>::new();
    for slot in hashes.iter().filter_map(|&hash| tables.records.find(hash, |_| true)) {
        Line::ends(slot).into_iter().for_each(Line::hint);
        _ = slots.try_push(slot);
    }
    slots.iter().for_each(|slot| tables.pool.line(slot.profile()).hint());
    let profiles = slots.iter().map(|slot| tables.pool.get(slot.profile()));
    profiles.clone().for_each(|profile| profile.lines().into_iter().for_each(Line::hint));
    for radio in profiles.filter_map(|profile| profile.parts()[RADIO].as_ref()) {
        radio.lines().into_iter().for_each(Line::hint);
    }
}
