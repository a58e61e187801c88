//! Counts subscribers by radio access technology, band and device type.

use super::filter::{Band, Device, Filter, Tac};
use super::report::{Count, Report};
use crate::cache::{Blob, Flags, Record};
use crate::decode::{self, Memo, Rat, Summary};
use crate::types::{Imsi, Kind, NB_IOT_RADIO, RADIO};
use foldhash::quality::RandomState;
use foldhash::{HashMap, HashSet};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

/// IMSIs are kept in this many lists, so that none is large when it grows or is sorted.
const PARTITIONS: usize = 256;

/// What subscribers with the same phone have in common on one system.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Class {
    tac: Option<Tac>,
    /// The radio capability, that in the other format, and that for NB-IoT.
    capabilities: [Option<u32>; 3],
}

/// Numbers values in the order that they come.
struct Numbered<K, V> {
    numbers: HashMap<K, u32>,
    values: Vec<V>,
}

impl<K: Hash + Eq, V> Numbered<K, V> {
    fn new() -> Self {
        Self { numbers: HashMap::default(), values: Vec::new() }
    }

    fn number(&mut self, key: K, value: impl FnOnce() -> V) -> u32 {
        *self.numbers.entry(key).or_insert_with(|| {
            self.values.push(value());
            self.values.len() as u32 - 1
        })
    }
}

/// An inventory in the making. It takes 12 octets a record, to count an IMSI once across systems.
pub struct Inventory {
    filter: Filter,
    hasher: RandomState,
    /// By the hash of the normal form.
    capabilities: Numbered<u64, Arc<Summary>>,
    by_blob: HashMap<(Kind, u64), u32>,
    classes: Numbered<Class, Class>,
    with_imsi: Vec<Vec<([u8; 8], u32)>>,
    /// The number of subscribers that have exactly these classes.
    subscribers: HashMap<Vec<u32>, u64>,
}

/// The place in [`Class::capabilities`] of a kind that is counted.
fn place(kind: Kind) -> Option<usize> {
    match (kind, kind.part()) {
        (_, RADIO) => Some(0),
        (Kind::EpsNrFormat | Kind::FiveGsEutraFormat, _) => Some(1),
        (_, NB_IOT_RADIO) => Some(2),
        _ => None,
    }
}

impl Inventory {
    pub fn new(filter: Filter) -> Self {
        Self {
            filter,
            hasher: RandomState::default(),
            capabilities: Numbered::new(),
            by_blob: HashMap::default(),
            classes: Numbered::new(),
            with_imsi: vec![Vec::new(); PARTITIONS],
            subscribers: HashMap::default(),
        }
    }

    /// Counts a record. All records must be from one store.
    pub fn add(&mut self, record: &Record, memo: &Memo) {
        if !record.profile.flags().contains(Flags::TRANSIENT) {
            self.add_parts(
                record.imsi(),
                record.device,
                record.profile.capabilities(record.key.system()),
                memo,
            );
        }
    }

    /// Counts a subscriber's capabilities on one system, if one of them is a radio capability.
    pub fn add_parts<'a>(
        &mut self,
        imsi: Option<Imsi>,
        device: u64,
        parts: impl Iterator<Item = (Kind, &'a Blob)>,
        memo: &Memo,
    ) {
        let mut class = Class { tac: Tac::of(device), ..Class::default() };
        let systems = &self.filter.systems;
        for (kind, blob) in
            parts.filter(|(kind, _)| systems.is_empty() || systems.contains(&kind.system()))
        {
            let Some(place) = place(kind) else { continue };
            class.capabilities[place] =
                Some(*self.by_blob.entry((kind, blob.id())).or_insert_with(|| {
                    let hash = self.hasher.hash_one((kind, decode::normal_form(kind, blob)));
                    self.capabilities.number(hash, || memo.describe(kind, blob))
                }));
        }
        if class.capabilities == [None; 3] {
            return;
        }
        let class = self.classes.number(class, || class);
        match imsi.map(|imsi| imsi.nibbles().to_ne_bytes()) {
            Some(imsi) => {
                self.with_imsi[self.hasher.hash_one(imsi) as usize % PARTITIONS].push((imsi, class))
            }
            None => self.count(&[class]),
        }
    }

    fn count(&mut self, classes: &[u32]) {
        match self.subscribers.get_mut(classes) {
            Some(count) => *count += 1,
            None => drop(self.subscribers.insert(classes.to_vec(), 1)),
        }
    }

    fn device(&self, classes: &[u32]) -> Device {
        let mut device = Device::default();
        for class in classes.iter().map(|class| &self.classes.values[*class as usize]) {
            device.tac = device.tac.max(class.tac);
            device.capabilities.extend(class.capabilities.iter().flatten());
        }
        for summary in
            device.capabilities.iter().map(|number| &self.capabilities.values[*number as usize])
        {
            device.rats.extend(&summary.rats);
            device.bands.extend(Band::all_of(summary));
            device.en_dc |= summary.en_dc == Some(true);
            device.undecodable |= summary.error.is_some();
        }
        device
    }

    pub fn report(mut self) -> Report {
        let mut classes = Vec::new();
        for mut partition in std::mem::take(&mut self.with_imsi) {
            partition.sort_unstable_by_key(|(imsi, class)| (u64::from_ne_bytes(*imsi), *class));
            for records in partition.chunk_by(|one, other| one.0 == other.0) {
                classes.clear();
                classes.extend(records.iter().map(|(_, class)| class));
                self.count(&classes);
            }
        }
        let mut totals = Totals::default();
        for (classes, subscribers) in &self.subscribers {
            let device = self.device(classes);
            if self.filter.admits(&device) {
                totals.add(&device, *subscribers);
            }
        }
        totals.report()
    }
}

#[derive(Default)]
struct Tally {
    subscribers: u64,
    capabilities: HashSet<u32>,
}

#[derive(Default)]
struct Totals {
    all: Tally,
    en_dc: u64,
    undecodable: u64,
    rats: BTreeMap<Rat, Tally>,
    bands: BTreeMap<Band, Tally>,
    tacs: BTreeMap<Option<Tac>, Tally>,
}

impl Totals {
    fn add(&mut self, device: &Device, subscribers: u64) {
        let add = |tally: &mut Tally| {
            tally.subscribers += subscribers;
            tally.capabilities.extend(&device.capabilities);
        };
        add(&mut self.all);
        add(self.tacs.entry(device.tac).or_default());
        device.rats.iter().for_each(|rat| add(self.rats.entry(*rat).or_default()));
        device.bands.iter().for_each(|band| add(self.bands.entry(band.clone()).or_default()));
        self.en_dc += subscribers * u64::from(device.en_dc);
        self.undecodable += subscribers * u64::from(device.undecodable);
    }

    fn report(self) -> Report {
        fn counts<K>(tallies: BTreeMap<K, Tally>, name: impl Fn(&K) -> String) -> Vec<Count> {
            let count = |(key, tally): (K, Tally)| Count {
                value: name(&key),
                subscribers: tally.subscribers,
                capabilities: tally.capabilities.len() as u64,
            };
            tallies.into_iter().map(count).collect()
        }
        let mut tacs = counts(self.tacs, |tac| tac.map_or("unknown".into(), |tac| tac.to_string()));
        tacs.sort_by_key(|count| std::cmp::Reverse(count.subscribers));
        Report {
            subscribers: self.all.subscribers,
            capabilities: self.all.capabilities.len() as u64,
            en_dc: self.en_dc,
            undecodable: self.undecodable,
            rats: counts(self.rats, Rat::to_string),
            bands: counts(self.bands, Band::to_string),
            tacs,
        }
    }
}
