//! Brings what many keys need into the processor's cache at once.
//!
//! Cache misses and page walks overlap only among loads that stand close together, so each step is a
//! loop of its own.

use super::Shard;
use crate::cache::{Change, Hash, Profile, Record};
use crate::cache::{pool::EMPTY, table::Slot};
use crate::memory::Line;
use crate::types::{Key, RADIO};
use smallvec::SmallVec;

/// The keys whose loads overlap.
pub const PREFETCHED: usize = 64;

/// The processor finds the rest of a longer capability by itself, as it is copied.
const CAPABILITY_OCTETS: usize = 3072;

/// How much of a record is about to be read.
#[derive(Clone, Copy)]
pub enum Reach {
    Entry,
    /// The profile, and the entry that an IMSI's is linked to.
    Profile,
    /// The profile and the radio capability's octets.
    Capability,
}

impl Shard {
    /// Loads the lines that `lines` names for each of the first [`PREFETCHED`] items.
    #[inline(always)]
    fn load_all<'a, T, const N: usize>(
        &'a self,
        items: impl ExactSizeIterator<Item = T>,
        mut lines: impl FnMut(T) -> [Line<'a>; N],
    ) {
        let (count, mut all) = (items.len().min(PREFETCHED), [[Line::of(self); N]; PREFETCHED]);
        all.iter_mut().zip(items).for_each(|(place, item)| *place = lines(item));
        all[..count].as_flattened().iter().for_each(|line| line.load());
    }

    /// For the first [`PREFETCHED`] keys, the entry that is most likely each one's, loaded.
    #[inline(always)]
    pub(super) fn candidates(
        &self,
        keys: impl ExactSizeIterator<Item = (usize, Hash)> + Clone,
    ) -> [Option<&Slot>; PREFETCHED] {
        self.load_all(keys.clone(), |(table, hash)| self.tables[table].control_span(hash));
        let mut slots = [None; PREFETCHED];
        self.load_all(keys.zip(&mut slots), |((table, hash), place)| {
            let (slot, lines) = self.tables[table].candidate(hash);
            *place = slot;
            lines
        });
        slots
    }

    /// Loads the entries of up to [`PREFETCHED`] keys, and what they lead to as far as `reach`.
    pub fn prefetch(&self, keys: impl ExactSizeIterator<Item = (Key, Hash)> + Clone, reach: Reach) {
        if keys.len() < 2 || self.tables[0].is_thrifty {
            return;
        }
        if self.missed.any && self.commons.trust.is_loading() {
            self.load_all(keys.clone(), |(_, hash)| [self.missed.line(hash)]);
        }
        let slots = self.candidates(keys.clone().map(|(key, hash)| (key.is_imsi().into(), hash)));
        let (mut numbers, mut count) = ([0; PREFETCHED], 0);
        for slot in slots.iter().take(keys.len()).flatten() {
            numbers[count] = slot.profile();
            count += 1;
        }
        let numbers = numbers[..count].iter().copied();
        let mut links = SmallVec::<[_; PREFETCHED]>::new();
        if matches!(reach, Reach::Profile) {
            let imsis = slots.iter().take(keys.len()).flatten().filter(|slot| slot.key().is_imsi());
            let own = imsis.filter_map(|slot| slot.linked()).filter(|&link| self.owns(link));
            links.extend(own.map(|link| self.hash(link)));
            links.iter().for_each(|&hash| self.tables[0].hint_control(hash));
        }
        numbers.clone().for_each(|number| self.pool.line(number).load());
        let profiles = numbers.map(|number| self.pool.get(number));
        match reach {
            Reach::Entry => {}
            Reach::Profile => {
                profiles.flat_map(|profile| Line::ends::<Profile>(profile)).for_each(Line::load);
                let linked = links.iter().filter_map(|&hash| self.tables[0].find(hash, |_| true));
                linked.flat_map(Line::ends).for_each(Line::hint);
            }
            Reach::Capability => {
                profiles.clone().flat_map(|profile| profile.lines()).for_each(Line::load);
                let radios = profiles.filter_map(|profile| profile.parts()[RADIO].as_ref());
                radios.clone().flat_map(|radio| radio.lines()).for_each(Line::load);
                // The first line of each starts its page walk, beside those of the others.
                radios.clone().flat_map(|radio| Line::each(radio).take(1)).for_each(Line::load);
                for radio in radios {
                    Line::each(&radio[..radio.len().min(CAPABILITY_OCTETS)]).for_each(Line::load);
                }
            }
        }
    }

    /// Starts the first load of a lookup that is to come, if it will be here.
    #[inline(always)]
    pub fn expect(&self, key: Key) {
        if self.owns(key) {
            self.table(key).hint_control(self.hash(key));
        }
    }

    /// Loads what [`Self::begin_change`] and its operation read, for up to [`PREFETCHED`] changes.
    pub fn prefetch_changes(&self, changes: &[Change]) {
        let profiles = changes.iter().map(|change| match change {
            Change::Restore(record) => &record.profile,
            _ => self.pool.get(EMPTY),
        });
        self.load_all(profiles.clone(), |profile| [Line::of(self.pool.guess(profile))]);
        self.load_all(profiles, |profile| [self.pool.line(*self.pool.guess(profile))]);
        let (mut keys, mut links) =
            (SmallVec::<[_; PREFETCHED]>::new(), SmallVec::<[_; PREFETCHED]>::new());
        for change in changes.iter().take(PREFETCHED) {
            keys.push((change.key(), self.hash(change.key())));
            if let &Change::Restore(Record { link: Some(link), .. }) = change
                && self.owns(link)
            {
                links.push((link, self.hash(link)));
            }
        }
        [&keys, &links]
            .into_iter()
            .for_each(|keys| self.prefetch(keys.iter().copied(), Reach::Entry));
    }
}
