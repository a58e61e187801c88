//! Brings what Redis holds into this appliance's cache.
//!
//! A partition's log names each record once, in the order of their last writes. Filling a new
//! appliance and following the peers are therefore the same reading, from different positions.

use super::backlog::Backlog;
use super::capabilities::Capabilities;
use super::layout::{Layout, Meta, PARTITIONS};
use super::note::Note;
use super::row::{Content, Digest, Row};
use crate::cache::{Change, Flags, Parts, Profile, Record, Tracking};
use crate::types::{Key, Kind, Stamp};
use anyhow::Result;
use foldhash::{HashMap, HashSet};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The records read from one partition at a time.
const PAGE: usize = 256;
/// A row whose capability is missing is read again this often, and this many times.
const RETRY: (Duration, u8) = (Duration::from_secs(1), 60);
const MOST_RETRIES: usize = 65_536;

#[derive(Clone, Copy, Default)]
struct Progress {
    position: u64,
    /// Every peer's change before this time of the group has been read.
    horizon: u64,
    /// A position, and the horizon that reaching it gives.
    goal: Option<(u64, u64)>,
}

#[derive(Default)]
pub struct Follower {
    partitions: [Progress; PARTITIONS],
    /// Keys to read whoever wrote them, each with the retries that it has had.
    stale: HashMap<Key, u8>,
    retries: VecDeque<(Instant, Key, u8)>,
    /// The identities of the last two batches with their records' keys, the newer first.
    applied: [HashMap<u64, Key>; 2],
    /// When a row was last put off because of a local change that waited.
    pub deferred: Stamp,
    pub changes: u64,
    pub refused: u64,
}

/// Rows that were read, and the positions that applying them reaches.
pub struct Page {
    rows: Vec<(Key, Option<Row>)>,
    positions: Vec<(usize, u64)>,
}

impl Page {
    pub fn generation(&self) -> u64 {
        self.rows().map(|(_, row)| row.generation).max().unwrap_or(0)
    }

    pub fn digests(&self) -> impl Iterator<Item = Digest> {
        self.rows().flat_map(|(_, row)| row.content.parts).flatten()
    }

    pub fn rows(&self) -> impl Iterator<Item = (Key, &Row)> {
        self.rows.iter().filter_map(|(key, row)| Some((*key, row.as_ref()?)))
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.positions.is_empty()
    }
}

impl Follower {
    pub fn rewind(&mut self, partition: usize) {
        self.partitions[partition] = Progress::default();
    }

    pub fn mark_stale(&mut self, keys: impl IntoIterator<Item = Key>) {
        self.stale.extend(keys.into_iter().map(|key| (key, 0)));
    }

    /// A local change may have come just before a peer's was put over it. Redis will say which holds.
    pub fn notice(&mut self, note: &Note) {
        for applied in &self.applied {
            for id in [Some(note.key()), note.link].into_iter().flatten().map(Key::id) {
                self.stale.extend(applied.get(&id).map(|&key| (key, 0)));
            }
        }
    }

    /// Whether more keys are stale than one page takes.
    pub fn has_stale(&self) -> bool {
        self.stale.len() > PAGE * PARTITIONS
    }

    /// Notes where each partition ends, and up to what time the peers have written to it.
    pub fn aim(&mut self, metas: &[Meta], horizon: impl Fn(&Meta) -> u64) {
        for (progress, meta) in self.partitions.iter_mut().zip(metas) {
            // A replica that has taken over may lack the end of the log.
            progress.position = progress.position.min(meta.head);
            progress.goal.take_if(|goal| goal.0 > meta.head);
            progress.goal.get_or_insert((meta.head, horizon(meta)));
        }
    }

    pub fn horizon(&self) -> u64 {
        let horizons = self.partitions.iter().map(|progress| progress.horizon);
        horizons.min().unwrap_or(0)
    }

    /// Reads the stale keys and the next of each log. `writer`'s own rows are left out of the latter.
    pub fn read(&mut self, layout: &mut Layout, backlog: &Backlog, writer: u64) -> Result<Page> {
        while let Some(&(due, key, tries)) = self.retries.front()
            && due <= Instant::now()
        {
            self.stale.entry(key).or_insert(tries);
            self.retries.pop_front();
        }
        let behind = |(at, progress): (usize, &Progress)| {
            let (head, _) = progress.goal?;
            (head > progress.position).then_some((at, progress.position))
        };
        let from: Vec<_> = self.partitions.iter().enumerate().filter_map(behind).collect();
        let stale = self.stale.keys().filter(|&&key| !backlog.has_record(key));
        let mut keys: Vec<_> = stale.take(PAGE * PARTITIONS).copied().collect();
        let (stale, mut positions) = (keys.len(), Vec::new());
        let mut listed: HashSet<_> = keys.iter().copied().collect();
        for (&(at, _), names) in from.iter().zip(layout.log(&from, PAGE)?) {
            let head = self.partitions[at].goal.map_or(0, |goal| goal.0);
            let last = names.last().map_or(0, |name| name.1);
            positions.push((at, if names.len() < PAGE { last.max(head) } else { last }));
            keys.extend(names.iter().map(|name| name.0).filter(|&key| listed.insert(key)));
        }
        let mut rows = Vec::new();
        for (index, (&key, octets)) in keys.iter().zip(layout.records(&keys)?).enumerate() {
            let row = octets.as_deref().and_then(Row::decode);
            let damaged = octets.is_some() && row.is_none();
            self.refused += u64::from(damaged);
            if index < stale || damaged || row.as_ref().is_some_and(|row| row.writer != writer) {
                rows.push((key, row));
            }
        }
        Ok(Page { rows, positions })
    }

    /// The changes that make the cache agree with the page. Call [`Backlog::collect`] after `now`.
    pub fn changes(
        &mut self,
        mut page: Page,
        backlog: &Backlog,
        capabilities: &Capabilities,
        (now, generation): (Stamp, u64),
    ) -> Vec<Change> {
        self.applied.swap(0, 1);
        self.applied[0].clear();
        // Of two rows with one temporary identity, the later must take it from the earlier.
        let linked_at = |row: &Row| row.content.link.map(|_| row.linked_at);
        page.rows.sort_by_key(|(_, row)| row.as_ref().and_then(linked_at));
        let (mut changes, mut profiles) = (Vec::new(), HashMap::default());
        for (key, row) in page.rows {
            let taught_at = row.as_ref().map_or(now, |row| row.taught_at.min(now));
            let content = row.map(|row| row.content_in(generation)).unwrap_or_default();
            let names = [Some(key), content.link].into_iter().flatten();
            let tries = self.stale.remove(&key).unwrap_or(0);
            let forgotten = names.clone().any(|name| backlog.has_forget(name));
            if forgotten || backlog.has_record(key) {
                // Publishing a record shows whether its row must be read again; a `Forget` does not.
                self.stale.extend(forgotten.then_some((key, tries)));
                self.deferred = now;
                continue;
            }
            self.applied[0].extend(names.map(|name| (name.id(), key)));
            let gone = content.is_void() || (!key.is_imsi() && content.link != Some(key));
            let profile = (!gone).then(|| {
                let known = profiles.entry((key.system(), content.parts, content.facts));
                known.or_insert_with(|| profile(key, &content, capabilities)).clone()
            });
            if profile == Some(None) {
                self.retry(key, tries);
            }
            changes.push(match profile.flatten() {
                Some(profile) => Change::Restore(Record {
                    key,
                    link: content
                        .link
                        .filter(|link| key.is_imsi() && link.system() == key.system()),
                    device: content.device,
                    stamp: now,
                    profile,
                    tracking: Tracking::reported_at(taught_at),
                }),
                None => Change::Remove { key, before: Stamp::MAX },
            });
        }
        for (at, position) in page.positions {
            self.partitions[at].position = position;
        }
        self.changes += changes.len() as u64;
        changes
    }

    fn retry(&mut self, key: Key, tries: u8) {
        self.refused += u64::from(tries == 0);
        if tries < RETRY.1 && self.retries.len() < MOST_RETRIES {
            self.retries.push_back((Instant::now() + RETRY.0, key, tries + 1));
        }
    }

    /// Call it once the changes are applied.
    pub fn advance(&mut self) {
        for progress in &mut self.partitions {
            if let Some((_, horizon)) = progress.goal.take_if(|goal| goal.0 <= progress.position) {
                progress.horizon = horizon;
            }
        }
    }
}

/// None if a capability is not at hand, or is none that the record's system can hold.
fn profile(key: Key, content: &Content, capabilities: &Capabilities) -> Option<Arc<Profile>> {
    let mut parts = Parts::default();
    for (place, digest) in content.parts.iter().enumerate() {
        if let Some(digest) = digest {
            let longest = Kind::at(key.system(), place)?.max_len();
            let blob = capabilities.get(digest).filter(|blob| (1..=longest).contains(&blob.len()));
            parts[place] = Some(blob?.clone());
        }
    }
    let mut facts = content.facts;
    facts.flags = (facts.flags - Flags::TRANSIENT) | Flags::FROM_PEER;
    Some(Arc::new(Profile::new(parts, facts)))
}
