//! One worker's share of the records.

mod control;
mod copy;
mod loading;
mod mark;

mod preload;
mod probe;
mod read;
mod store;
mod update;
mod upkeep;

pub use control::Scan;
pub use preload::{PREFETCHED, Reach};
pub use read::{Found, judge};

use super::pool::Pool;
use super::table::{Slot, Table};
use super::{
    Action, Blob, Cause, Effects, Entry, Flags, Hash, Interner, Journal, Link, Op, Origin, Peer,
    Report, Seed, Store, StoreFull, Trust,
};
use crate::memory::{Arena, Placement};
use crate::types::{Key, Kind, RADIO, Reason, SECOND, Stamp, System};
use std::{io, sync::Arc};

/// How long a TLLI is served for one procedure: TS 24.008's T3350, run five times.
pub const TRANSIENT_TTL: Stamp = 30 * SECOND;

const RECENTLY_FORGOTTEN: usize = 4096;

/// What all shards have in common.
#[derive(Clone)]
pub struct Commons {
    pub workers: usize,
    pub capacity: usize,
    pub ttl: Stamp,
    pub seed: Seed,
    pub store: Arc<Store>,
    pub trust: Arc<Trust>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub subscribers: u64,
    pub imsi_entries: u64,
    pub temporary_entries: u64,
    pub profiles: u64,
    pub table_octets: u64,
    pub evicted: u64,
    pub expired: u64,
}

pub struct Shard {
    commons: Commons,
    me: usize,
    /// Temporary identities, then IMSIs.
    tables: [Table; 2],
    pool: Pool,
    interner: Interner,
    journals: Vec<Box<dyn Journal>>,
    uncommitted: bool,
    /// The key of the last operation, if that brought a radio capability.
    taught: Option<Key>,
    /// Deletions of absent keys, which an older write may still be travelling toward.
    forgotten: Box<[(u64, Stamp)]>,
    last_forgotten: Stamp,
    missed: loading::Missed,
    /// None once the state has loaded.
    overlap: Option<loading::Overlap>,
    upkeep: upkeep::Upkeep,
    totals: Totals,
    now: Stamp,
    /// Entries with a later stamp need no check for expiry or doubt.
    horizon: Stamp,
    isolated: bool,
}

impl Shard {
    pub fn new(
        commons: Commons,
        me: usize,
        placement: Placement,
        journals: Vec<Box<dyn Journal>>,
    ) -> io::Result<Self> {
        let share = commons.capacity.div_ceil(commons.workers);
        // Keys do not spread quite evenly over workers.
        let limit = share + if commons.workers > 1 { 5 * share.isqrt() + 8 } else { 0 };
        // The old TLLI of a phone that attaches must not push another phone out.
        let temporary_limit = limit + limit / 256 + 16;
        let profiles = (4 * limit).min(commons.store.budget() / 256 / commons.workers) + 4096;
        Ok(Self {
            tables: [
                Table::new(temporary_limit, commons.seed, placement)?,
                Table::new(limit, commons.seed, placement)?,
            ],
            pool: Pool::new(profiles, commons.seed),
            interner: Interner::new(commons.store.clone(), commons.capacity),
            journals,
            uncommitted: false,
            taught: None,
            forgotten: vec![(0, 0); RECENTLY_FORGOTTEN].into(),
            last_forgotten: 0,
            missed: loading::Missed::new(share * usize::from(commons.trust.is_loading())),
            overlap: commons.trust.is_loading().then(|| loading::Overlap::new(limit, commons.seed)),
            upkeep: upkeep::Upkeep::default(),
            totals: Totals::default(),
            now: 0,
            horizon: 0,
            isolated: false,
            commons,
            me,
        })
    }

    #[inline]
    pub fn trust(&self) -> &Trust {
        &self.commons.trust
    }

    /// For a short run of single frames: the tables take only the pages that their entries need.
    pub fn be_thrifty(&mut self) {
        self.tables.iter_mut().for_each(|table| table.is_thrifty = true);
    }

    pub fn arenas(&self) -> [Arc<Arena>; 2] {
        self.tables.each_ref().map(|table| table.arena().clone())
    }

    pub fn totals(&self) -> Totals {
        let [temporary_entries, imsi_entries] =
            self.tables.each_ref().map(|table| table.len() as u64);
        let table_octets = self.tables.iter().map(|table| table.arena().octets() as u64).sum();
        Totals {
            temporary_entries,
            imsi_entries,
            table_octets,
            profiles: self.pool.len() as u64,
            ..self.totals
        }
    }

    /// Sets the time for a burst, and takes in what other threads have said of trust.
    #[inline]
    pub fn set_time(&mut self, now: Stamp) {
        let trust = &self.commons.trust;
        let doubt =
            Some(trust.latest_doubt()).filter(|&latest| latest > self.upkeep.settled).unwrap_or(0);
        self.horizon = now
            .saturating_sub(self.commons.ttl)
            .max(trust.floor())
            .max(trust.loading_since())
            .max(doubt);
        (self.now, self.isolated) = (now, trust.is_isolated());
        self.overlap.take_if(|_| !trust.is_loading());
    }

    #[inline(always)]
    pub fn hash(&self, key: Key) -> Hash {
        self.commons.seed.hash(key.id())
    }

    #[inline]
    fn owns(&self, key: Key) -> bool {
        self.commons.workers == 1 || self.hash(key).owner(self.commons.workers) == self.me
    }

    #[inline(always)]
    fn table(&self, key: Key) -> &Table {
        &self.tables[usize::from(key.is_imsi())]
    }

    /// Stores a capability. A peer that is close to its share of the store gives up its stalest record.
    pub fn intern(
        &mut self,
        octets: &[u8],
        peer: Peer,
        effects: &mut impl Effects,
    ) -> Result<Blob, StoreFull> {
        let distinct = self.commons.store.distinct();
        let blob = self.interner.intern(octets, peer);
        if (blob.is_err() || self.commons.store.distinct() > distinct)
            && self.commons.store.is_tight_for(peer)
        {
            self.relieve_store(peer, effects);
        }
        blob
    }

    /// Applies an operation on a key that this shard owns, and may take its parts.
    pub fn apply(&mut self, op: &mut Op, effects: &mut impl Effects) {
        let (key, cause, action) = (op.key, op.cause, &mut op.action);
        let mut step = Step { key, hash: self.hash(key), cause, effects };
        self.taught = matches!(action, Action::Update(update) if update.parts[RADIO].is_some())
            .then_some(key);
        let missed = self.commons.trust.is_loading() && self.note_while_loading(&step, action);
        match action {
            Action::Update(update) if key.is_imsi() => self.update_imsi(&mut step, update),
            Action::Update(update) => self.update_temporary(&mut step, update),
            Action::Mark(mark) => self.mark(&mut step, *mark),
            Action::Remove { before } => self.remove(&mut step, *before),
            Action::Restore { link, device, profile } => self
                .with_carried(profile, |shard, profile| {
                    shard.restore(&mut step, *link, *device, profile)
                }),
            Action::Qmc { change, value } => self.change_qmc(&mut step, *change, value),
            Action::Copy { imsi, detail, profile } => self
                .with_carried(profile, |shard, profile| {
                    shard.take_copy(&mut step, *imsi, *detail, profile)
                }),
            Action::Drop { imsi } => self.drop_copy(&mut step, *imsi),
            Action::Touch { temporary } => self.touch(&mut step, *temporary),
        }
        if missed {
            self.withhold_loaded(&mut step);
        }
    }

    /// Journals a deletion at the worker that saw it, so that a crash cannot lose it in a ring.
    pub fn announce(&mut self, key: Key, realm: Option<u64>, stamp: Stamp) {
        self.journal(Entry::Forget { key, realm, stamp }, Origin::Wire);
    }

    /// Stops the supply of whatever a lost message might have changed under this key.
    pub fn doubt(&mut self, key: Key, stamp: Stamp) {
        self.commons.trust.doubt(self.hash(key), stamp.max(self.now));
        self.announce(key, None, stamp);
        self.set_time(self.now);
    }

    /// As [`Self::doubt`], for each key of an operation that cannot be delivered.
    pub fn lose(&mut self, op: &Op) {
        let (mut imsi, mut link) = (None, None);
        match &op.action {
            Action::Touch { .. } => return,
            Action::Update(update) => {
                imsi = update.evidence.imsi.map(|imsi| Key::imsi(op.key.system(), imsi));
                if let Link::Uses(key) | Link::Given(key) = update.link {
                    link = Some(key);
                }
            }
            _ => {}
        }
        [Some(op.key), imsi, link]
            .into_iter()
            .flatten()
            .for_each(|key| self.doubt(key, op.cause.stamp));
    }

    /// Ends a burst for the journals.
    #[inline]
    pub fn commit(&mut self) {
        if std::mem::take(&mut self.uncommitted) {
            self.journals.iter_mut().for_each(|journal| journal.commit());
        }
    }

    fn journal(&mut self, entry: Entry<'_>, origin: Origin) {
        if origin != Origin::Disk {
            self.journals.iter_mut().for_each(|journal| journal.write(entry, origin));
            self.uncommitted = true;
        }
    }

    /// Whether the entry is a record of its own, as opposed to a copy or a passing TLLI.
    fn is_record(&self, slot: &Slot) -> bool {
        !slot.is_copy() && (slot.key().is_imsi() || !self.flags(slot).contains(Flags::TRANSIENT))
    }

    #[inline]
    fn flags(&self, slot: &Slot) -> Flags {
        self.pool.flags(slot.profile())
    }

    fn note_forgotten(&mut self, step: &Step<'_, impl Effects>) {
        if matches!(step.cause.origin, Origin::Wire | Origin::Api) {
            self.forgotten[step.hash.place(RECENTLY_FORGOTTEN)] = (step.key.id(), step.cause.stamp);
            self.last_forgotten = self.last_forgotten.max(step.cause.stamp);
        }
    }

    /// Whether a deletion of the step's key has overtaken the step.
    fn is_overtaken(&self, step: &Step<'_, impl Effects>) -> bool {
        self.was_forgotten(step.key, step.hash, step.cause.stamp)
    }

    #[inline]
    fn was_forgotten(&self, key: Key, hash: Hash, since: Stamp) -> bool {
        self.last_forgotten > since && {
            let (id, stamp) = self.forgotten[hash.place(RECENTLY_FORGOTTEN)];
            id == key.id() && stamp > since
        }
    }
}

/// The entry's device. A TLLI's entry holds its cell in that place.
fn device(slot: &Slot) -> u64 {
    if slot.key().is_imsi() || slot.key().system() != System::Gprs { slot.detail } else { 0 }
}

/// An operation under way.
struct Step<'a, E> {
    key: Key,
    hash: Hash,
    cause: Cause,
    effects: &'a mut E,
}

impl<E: Effects> Step<'_, E> {
    #[inline(always)]
    fn send(&mut self, key: Key, action: Action) {
        self.effects.send(Op { key, cause: self.cause, action });
    }

    fn report(&mut self, slot: &Slot, deleted: bool, reason: Reason, kind: Kind) {
        if self.cause.origin != Origin::Disk {
            self.effects.report(Report {
                deleted,
                reason,
                kind,
                imsi: slot.imsi(),
                temporary: slot.temporary(),
                cause: &self.cause,
            });
        }
    }
}
