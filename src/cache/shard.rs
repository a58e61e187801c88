//! One worker's share of the records: what the engine asks of it, and which rule each operation goes to.

use super::aliases::{Alias, AliasPlace};
use super::blob::{Blob, Interner, StoreFull};
use super::commons::Commons;
use super::found::Found;
use super::hash::{Hash, Locator};
use super::in_use::{self, Sighting};
use super::journal::{Entry, Journal};
use super::loading::Loading;
use super::peer::Peer;
use super::pool::Lookup;
use super::preload::{self, Hashes, PREFETCHED};
use super::probe::Probe;
use super::profile::Flags;
use super::record::{Change, Origin, Record};
use super::record_command::{Action, Carried, Cause, Effects, Link, RecordCommand, Route};
use super::scan::{Scan, record_of};
use super::segments::Segments;
use super::slot::Slot;
use super::step::Step;
use super::sweep::Sweep;
use super::tables::{Tables, Totals};
use super::tracking::Track;
use super::trust::Trust;
use super::{claim, mark, probe, restore, tlli, update};
use crate::memory::{Arena, Line, Placement, Wide};
use crate::types::{Imsi, Key, NB_IOT_RADIO, Node, Prepared, RADIO, Reason, Stamp, System};
use std::{io, sync::Arc};

pub struct Shard {
    pub(super) tables: Tables,
    interner: Interner,
    /// None once the state has loaded.
    loading: Option<Loading>,
    pub(super) sweep: Sweep,
    /// The last serial number that was tried for an anonymous key.
    serial: u64,
}

impl Shard {
    pub fn new(
        commons: Commons,
        me: usize,
        placement: Placement,
        journals: Vec<Box<dyn Journal>>,
    ) -> io::Result<Self> {
        let (interner, seed) =
            (Interner::new(commons.store.clone(), commons.capacity), commons.seed);
        let tables = Tables::new(commons, me, placement, journals)?;
        let loading = tables
            .trust()
            .is_loading()
            .then(|| Loading::new(tables.records.shares().limit(), seed));
        Ok(Self {
            tables,
            interner,
            loading,
            sweep: Sweep::default(),
            serial: seed.hash(me as u64).0,
        })
    }

    #[inline(always)]
    pub fn commons(&self) -> &Commons {
        &self.tables.commons
    }

    #[inline(always)]
    pub fn trust(&self) -> &Trust {
        self.tables.trust()
    }

    /// For a short run of single frames: the tables take only the pages that their entries need.
    pub fn be_thrifty(&mut self) {
        self.tables.records.is_thrifty = true;
        self.tables.tllis.be_thrifty();
    }

    /// The memory that every network needs. That of TLLIs and of aliases is taken once it is used.
    pub fn arenas(&self) -> [Arc<Arena>; 1] {
        [self.tables.records.arena().clone()]
    }

    pub fn totals(&self) -> Totals {
        let Tables { records, tllis, pool, totals, commons, .. } = &self.tables;
        let octets =
            records.arena().octets() + tllis.octets() + commons.aliases.octets() / commons.workers;
        Totals {
            temporary_entries: totals.temporary_entries + tllis.shares().len() as u64,
            table_octets: octets as u64,
            profiles: pool.len() as u64,
            ..*totals
        }
    }

    /// Sets the time for a burst, and takes in what other threads have said of trust.
    #[inline]
    pub fn set_time(&mut self, now: Stamp) {
        self.tables.set_time(now, self.sweep.settled);
        if self.loading.is_some() && !self.trust().is_loading() {
            self.loading = None;
        }
    }

    #[inline(always)]
    pub fn hash(&self, key: Key) -> Hash {
        self.tables.hash(key)
    }

    /// A key that no record has had, and that this shard owns.
    pub fn new_anonymous_key(&mut self, system: System) -> Key {
        loop {
            self.serial = self.serial.wrapping_add(1);
            let key = Key::anonymous(system, self.serial);
            if self.tables.owns(self.hash(key)) {
                return key;
            }
        }
    }

    /// Stores a capability. A peer that is close to its share of the store gives up its stalest record.
    pub fn intern(
        &mut self,
        octets: &[u8],
        peer: Peer,
        effects: &mut impl Effects,
    ) -> Result<Blob, StoreFull> {
        let store = &self.tables.commons.store;
        let distinct = store.distinct();
        let blob = self.interner.intern(octets, peer);
        if (blob.is_err() || store.distinct() > distinct) && store.is_tight_for(peer) {
            self.tables.relieve_store(peer, effects);
        }
        blob
    }

    /// The record under an IMSI or an anonymous key, or the entry that serves a TLLI.
    #[inline]
    pub fn find(&self, key: Key) -> Option<Found> {
        let hash = self.hash(key);
        if key.is_tlli() {
            self.found(&self.tables.find_tlli(key, hash)?)
        } else {
            self.found(&self.tables.records.get(key, hash)?)
        }
    }

    /// The record at a place of this shard, if it has the alias.
    #[inline(always)]
    pub fn find_holder(&self, hash: Hash, alias: Alias) -> Option<Found> {
        let slot = self.tables.holder(hash, alias)?;
        (slot.stamp > self.tables.horizon || !self.tables.has_expired(slot))
            .then(|| Found::of_holder(slot, self.tables.pool.get(slot.profile()).clone()))
    }

    /// The record at a place of this shard.
    pub fn find_at(&self, locator: Locator) -> Option<Found> {
        let seed = &self.commons().seed;
        self.found(
            self.tables
                .records
                .find(seed.of_locator(locator), |slot| seed.locate(slot.key()) == locator)?,
        )
    }

    #[inline(always)]
    fn found(&self, slot: &Slot) -> Option<Found> {
        (!self.tables.has_expired(slot))
            .then(|| Found::new(slot, self.tables.pool.get(slot.profile()).clone()))
    }

    /// Hands `each` the nodes at which a TLLI has an entry, which may have expired.
    #[inline(always)]
    pub fn for_each_node(&self, tlli: Key, mut each: impl FnMut(Node)) {
        self.tables.tllis.find_map(tlli.id() as u32, self.hash(tlli), |_, node| {
            each(node);
            None::<()>
        });
    }

    /// Hands `hit` each item whose TLLI can be answered without doubt. For any other, ask [`Self::find`].
    #[inline(always)]
    pub fn probe_each<T>(
        &self,
        wide: Option<Wide>,
        items: &mut [T],
        probe: impl Fn(&T) -> &Probe,
        hit: impl FnMut(&mut T, Imsi, Prepared<'_>),
    ) {
        probe::probe_each(wide, &self.tables, items, probe, hit);
    }

    /// Takes in a sighting of a TLLI that changes no capability. False for any other, which needs an update.
    #[inline(always)]
    pub fn sight(
        &mut self,
        (key, hash): (Key, Hash),
        cause: Cause,
        sighting: &Sighting,
        effects: &mut impl Effects,
    ) -> bool {
        self.loading.is_none()
            && in_use::sight(&mut self.tables, &mut Step::new(key, hash, cause, effects), sighting)
    }

    /// As [`Self::apply`], by a shorter way for an [`Action::Touch`]. False for any other.
    #[inline(always)]
    pub fn touch(
        &mut self,
        command: &RecordCommand,
        hash: Hash,
        effects: &mut impl Effects,
    ) -> bool {
        let (Action::Touch { temporary }, None) = (&command.action, &self.loading) else {
            return false;
        };
        let step = &mut Step::new(command.key, hash, command.cause, effects);
        in_use::touch(&mut self.tables, step, *temporary);
        true
    }

    /// Asks for what sightings of these TLLIs read, and an [`Action::Touch`] of these records.
    pub fn hint_in_use(&self, tllis: &[Hash], records: &[Hash]) {
        in_use::hint(&self.tables, tllis, records);
    }

    /// Why a record must not be supplied, whoever asks.
    #[inline(always)]
    pub fn withheld(&self, found: &Found) -> Option<Reason> {
        if found.stamp > self.tables.beyond_doubt
            && !found.profile.flags().intersects(Flags::WITHHELD)
        {
            return None;
        }
        self.withheld_in_doubt(found)
    }

    #[cold]
    fn withheld_in_doubt(&self, found: &Found) -> Option<Reason> {
        let (system, flags) = (found.key.system(), found.profile.flags());
        let own = found.imsi.map_or(found.key, |imsi| Key::imsi(system, imsi));
        let lost = || self.tables.is_doubted(found.stamp, [found.temporary, Some(own)]);
        self.trust()
            .withheld(system, flags, found.stamp)
            .or_else(|| lost().then_some(Reason::Unconfirmed))
    }

    /// Whether a message about this key may have been lost since `stamp`.
    pub fn has_lost(&self, key: Key, stamp: Stamp) -> bool {
        self.tables.is_doubted(stamp, [Some(key), None])
    }

    /// As an [`Action::Track`], if the record is here and that changes it in place. False, with nothing done, if not.
    #[inline(always)]
    pub fn track_in_place(&mut self, key: Key, stamp: Stamp, track: &Track) -> bool {
        update::track_in_place(&mut self.tables, key, stamp, track)
    }

    /// As an [`Action::Track`] for a record of this shard.
    #[inline]
    pub fn track(
        &mut self,
        key: Key,
        hash: Hash,
        cause: Cause,
        track: &Track,
        effects: &mut impl Effects,
    ) {
        update::track(&mut self.tables, &mut Step::new(key, hash, cause, effects), track);
    }

    /// Applies an operation that this shard is to take, and may take its parts. Any shard can take a
    /// mark under an S-TMSI.
    pub fn apply(&mut self, command: &mut RecordCommand, effects: &mut impl Effects) {
        let mut step =
            Step::new(command.key, command.hash(&self.commons().seed), command.cause, effects);
        if let Some(loading) = &mut self.loading {
            loading.note(&self.tables, &step, &command.action);
        }
        if command.key.is_temporary() && !command.key.is_tlli() && !self.resolve(&mut step, command)
        {
            return;
        }
        let (tables, loading, step) = (&mut self.tables, self.loading.as_ref(), &mut step);
        match &mut command.action {
            Action::Update(update) => {
                step.teaches =
                    update.parts[RADIO].is_some() || update.parts[NB_IOT_RADIO].is_some();
                if step.key.is_tlli() {
                    tlli::update_tlli(tables, step, update)
                } else {
                    update::update_record(tables, step, update)
                }
            }
            Action::Track(track) => update::track(tables, step, track),
            Action::Claim(claim) => claim::claim(tables, step, *claim),
            Action::Invalidation(mark) => mark::mark(tables, step, *mark),
            Action::Remove { before } => restore::remove(tables, loading, step, *before),
            Action::Restore { link, device, tracking, profile } => {
                let mut slot = Slot::new(step.key);
                if !step.key.is_tlli() {
                    slot.set_temporary(link.filter(|link| {
                        link.is_temporary() && link.system() == command.key.system()
                    }));
                    (slot.detail, slot.tracking) = (*device, *tracking);
                    slot.tracking.set_named(command.key.is_temporary());
                }
                with_carried(tables, profile, |tables, profile| {
                    restore::restore(tables, loading, step, slot, profile)
                });
            }
            Action::Copy { imsi, detail, profile } => {
                with_carried(tables, profile, |tables, profile| {
                    tlli::take_copy(tables, step, *imsi, *detail, profile)
                })
            }
            Action::Drop { imsi } => tables.drop_copy(&step.cause, step.key, *imsi),
            Action::Touch { temporary } => in_use::touch(tables, step, *temporary),
        }
        if loading.is_some()
            && command.cause.origin == Origin::Disk
            && matches!(command.action, Action::Restore { .. } | Action::Copy { .. })
        {
            restore::withhold_if_marked(tables, step);
        }
    }

    /// Leads an operation under an S-TMSI to its record. True if that is here, and the step's.
    fn resolve(&mut self, step: &mut Step<'_, impl Effects>, command: &mut RecordCommand) -> bool {
        let (tables, key, by_api) =
            (&mut self.tables, command.key, command.cause.origin == Origin::Api);
        let holders = || tables.commons.aliases.holders(Alias::Temporary(key));
        match (&command.action, command.route) {
            (Action::Claim(_), _) => return true,
            (&Action::Invalidation(mark), Route::Holder(_)) => {
                mark::mark_holder(tables, step, mark);
                return false;
            }
            (&Action::Invalidation(mark), _) => {
                holders().as_slice().iter().for_each(|&holder| {
                    step.send_to_holder(holder, key, Action::Invalidation(mark))
                });
                return false;
            }
            _ => {}
        }

        // The disk and the group name by its S-TMSI only a record that has no IMSI.
        let is_meant = |slot: &Slot| {
            slot.node == key.node
                && (by_api || slot.key().is_anonymous() && slot.tracking.is_named())
        };
        let held = tables.holders(key).find(is_meant).map(|slot| slot.key());
        let tried = if let Route::Holder(locator) = command.route { Some(locator) } else { None };
        if held.is_none() && command.route != Route::NoHolder {
            let is_next = |locator: &Locator| {
                Some(*locator) > tried && !tables.owns(tables.commons.seed.of_locator(*locator))
            };
            let next = holders().as_slice().iter().copied().filter(is_next).min();
            if let Some(route) = next.map(Route::Holder).or(tried.map(|_| Route::NoHolder)) {
                let mut action = command.action.clone();
                if let Action::Restore { profile, .. } = &mut action {
                    share(tables, profile);
                }
                step.effects.send(RecordCommand { key, cause: command.cause, action, route });
                return false;
            }
        }

        match &mut command.action {
            Action::Remove { .. } if by_api => {
                // Another appliance, or the disk, may hold it under this key.
                tables
                    .journals
                    .write(Entry::Remove { key, stamp: command.cause.stamp }, Origin::Api);
            }
            Action::Update(update) if held.is_none() && update.has_content() => {
                update.link = Link::Given(key)
            }
            Action::Update(_) if held.is_none() => return false,
            Action::Restore { link, .. } => *link = Some(key),
            _ => {}
        }
        if held.is_none() && matches!(command.action, Action::Remove { .. }) {
            return false;
        }
        step.key = held.unwrap_or_else(|| self.new_anonymous_key(key.system()));
        step.hash = self.hash(step.key);
        true
    }

    /// Journals a deletion at the worker that saw it, so that a crash cannot lose it in a ring.
    pub fn announce(&mut self, key: Key, core_pool: Option<u64>, stamp: Stamp) {
        self.tables.journals.write(Entry::Forget { key, core_pool, stamp }, Origin::Wire);
    }

    /// Stops the supply of whatever a lost message might have changed under this key.
    pub fn doubt(&mut self, key: Key, stamp: Stamp) {
        self.trust().doubt(self.hash(key), stamp.max(self.tables.now));
        self.announce(key, None, stamp);
        self.set_time(self.tables.now);
    }

    /// As [`Self::doubt`], for each key of an operation that cannot be delivered.
    pub fn lose(&mut self, command: &RecordCommand) {
        let others = match &command.action {
            Action::Touch { .. } => return,
            Action::Claim(_) if !command.key.is_temporary() => return,
            Action::Track(track) if track.paged_with.is_some() => return,
            Action::Track(track) => [track.temporary, None],
            Action::Update(update) => {
                let link = match update.link {
                    Link::Uses(key) | Link::Given(key) => Some(key),
                    Link::Unknown => update.track.and_then(|track| track.temporary),
                };
                [link, update.evidence.imsi.map(|imsi| Key::imsi(command.key.system(), imsi))]
            }
            _ => [None; 2],
        };
        for key in others.into_iter().flatten().chain([command.key]) {
            self.doubt(key, command.cause.stamp);
        }
    }

    /// Ends a burst for the journals.
    #[inline]
    pub fn commit(&mut self) {
        self.tables.journals.commit();
    }

    /// Sweeps up to `buckets`, if the sweep is due.
    #[inline]
    pub fn upkeep(&mut self, buckets: usize, effects: &mut impl Effects) {
        if self.tables.now >= self.sweep.due {
            self.tables.pool.collect(self.tables.now);
            self.sweep.step(&mut self.tables, buckets, effects);
        }
    }

    /// The operation for a change to a key of this shard; none if nothing is left to do.
    ///
    /// It leaves alone the count of a profile that the shard has, since the thread that reads the
    /// disk is writing to it. For a change from disk, no operation may be waiting.
    #[inline]
    pub fn begin_change(
        &mut self,
        change: &Change,
        origin: Origin,
        now: Stamp,
    ) -> Option<RecordCommand> {
        if let (Change::Restore(record), Origin::Disk) = (change, origin)
            && let Some(number) = self.tables.pool.adopt(&record.profile)
        {
            if record.stamp <= now && restore::load_plainly(&mut self.tables, record, number) {
                return None;
            }
            self.tables.pool.acquire(number);
            return Some(RecordCommand::of_record(record, Carried::Here(number), origin, now));
        }
        Some(RecordCommand::of_change(change, origin, now))
    }

    /// This shard's entries under a key's identity, at every node, each with its cell.
    pub fn entries(&self, key: Key) -> Vec<(Record, Option<[u8; 8]>)> {
        let (tables, hash) = (&self.tables, self.hash(key));
        let slots: Vec<Slot> = if key.is_tlli() {
            tables.tllis.siblings(key, hash).into_iter().collect()
        } else if key.is_temporary() {
            tables.holders(key).collect()
        } else {
            tables.records.get(key, hash).into_iter().collect()
        };
        let listed = slots.iter().filter(|slot| {
            !tables.has_expired(slot) && !tables.flags(slot).contains(Flags::TRANSIENT)
        });
        let cell = |slot: &Slot| (slot.detail != slot.device()).then(|| slot.detail.to_be_bytes());
        listed.filter_map(|slot| Some((record_of(tables, slot).named()?, cell(slot)))).collect()
    }

    /// Starts on a segment. Only one scan may be open.
    pub fn begin_scan(&mut self, segment: usize) -> Scan {
        Scan::begin(&mut self.tables, segment)
    }

    /// Does a bounded part of the scan. True once it is done.
    pub fn continue_scan(&mut self, scan: &mut Scan) -> bool {
        scan.advance(&mut self.tables)
    }

    /// For a stop: journals what follows each ciphered phone. `wait` is called while a journal is
    /// crowded, and gives up with false.
    pub fn save_tracking(&mut self, mut wait: impl FnMut() -> bool) {
        let tables = &mut self.tables;
        let is_wanted = tables.journals.take(Origin::Upkeep) && self.loading.is_none();
        for segment in (0..tables.records.segment_count()).filter(|_| is_wanted) {
            let slots = tables.records.segment(segment).iter().copied();
            let followed = slots.filter(|slot| {
                !slot.is_gprs()
                    && (slot.tracking.count.is_known()
                        || !tables.flags(slot).intersects(Flags::VOUCHED))
            });
            for slot in followed
                .filter(|slot| slot.link != 0 || !slot.tracking.tunnels.is_empty())
                .collect::<Vec<_>>()
            {
                while tables.journals.are_crowded() {
                    tables.journals.commit();
                    if !wait() {
                        return;
                    }
                }
                tables.journal_again(&slot);
            }
            tables.journals.commit();
        }
    }

    /// Starts the first load of a write that is to come, if it will be here.
    #[inline(always)]
    pub fn expect(&self, key: Key) {
        match self.hash(key) {
            hash if !self.tables.owns(hash) => {}
            hash if key.is_tlli() => self.tables.tllis.hint(hash),
            hash => self.tables.records.hint_control(hash),
        }
    }

    /// Loads what up to [`PREFETCHED`] writes will read.
    pub fn prefetch(&self, keys: impl ExactSizeIterator<Item = (Key, Hash)>) {
        if keys.len() > 1 {
            let (mut records, mut tllis) = (Hashes::new(), Hashes::new());
            for (key, hash) in keys {
                if key.is_tlli() { &mut tllis } else { &mut records }.push(hash);
            }
            preload::load_for_writes(&self.tables, &records, &tllis);
        }
    }

    /// Asks for the records of phones whose setups are to come.
    pub fn hint_holders(&self, aliases: &[AliasPlace]) {
        preload::hint_holders(&self.tables, aliases);
    }

    /// Asks for the first [`PREFETCHED`] records that another worker wants.
    pub fn hint_records(&self, locators: impl Iterator<Item = Locator>) {
        preload::hint_records(&self.tables, locators.take(PREFETCHED));
    }

    /// Loads what [`Self::begin_change`] and its operation read, for up to [`PREFETCHED`] changes.
    pub fn prefetch_changes(&self, changes: &[Change]) {
        let (tables, pool) = (&self.tables, &self.tables.pool);
        let records = changes.iter().take(PREFETCHED).filter_map(|change| {
            if let Change::Restore(record) = change { Some(record) } else { None }
        });
        records.clone().for_each(|record| Line::of(pool.guess(&record.profile)).load());
        records.clone().for_each(|record| pool.line(*pool.guess(&record.profile)).load());
        for record in records.clone().filter(|record| record.key.system() != System::Gprs) {
            let aliases = record
                .temporary()
                .map(Alias::Temporary)
                .into_iter()
                .chain(record.tracking.tunnels.iter().map(Alias::Tunnel));
            aliases.for_each(|alias| {
                tables.commons.aliases.line(tables.commons.aliases.place(alias)).hint()
            });
        }
        self.prefetch(changes.iter().map(|change| (change.key(), self.hash(change.key()))));
        let tllis = records
            .filter_map(|record| record.link)
            .filter(|link| link.is_tlli())
            .map(|tlli| self.hash(tlli));
        preload::load_for_writes(
            tables,
            &[],
            &tllis.filter(|&hash| tables.owns(hash)).collect::<Hashes>(),
        );
    }
}

/// Lets `write` use a profile that has arrived, which stays in the pool meanwhile.
#[inline]
fn with_carried(tables: &mut Tables, profile: &Carried, write: impl FnOnce(&mut Tables, Lookup)) {
    let held = match profile {
        Carried::Here(number) => Some(*number),
        Carried::Shared(profile) => {
            tables.pool.number_of(profile).inspect(|&number| tables.pool.acquire(number))
        }
    };
    match (held, profile) {
        (Some(number), _) => {
            write(tables, Lookup::Known(number));
            tables.pool.release(number, tables.now);
        }
        (None, Carried::Shared(profile)) => write(tables, Lookup::New(profile.clone())),
        (None, Carried::Here(_)) => {}
    }
}

/// Readies a profile to leave this shard.
fn share(tables: &mut Tables, profile: &mut Carried) {
    if let Carried::Here(number) = *profile {
        *profile = Carried::Shared(tables.pool.get(number).clone());
        tables.pool.release(number, tables.now);
    }
}
