//! Moves the workers' rings to the journal, and keeps the status file.

use super::folder::{Folder, Name, private_file};
use super::format::{self, JournalHeader, Mark, Place, Snapshot, Status};
use super::rings::{RingFile, note};
use crate::memory::mapped::Consumer;
use crate::types::{SECOND, Stamp};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed},
};

/// How far the journal's stamps may be ahead of the status file's after a power loss.
pub const STAMP_LAG: Stamp = 2 * SECOND;

/// The reading ends of one process's rings.
pub struct Rings {
    pub run: u64,
    pub ends: Vec<Consumer>,
}

impl Rings {
    fn notes(&self, note: usize) -> impl Iterator<Item = u64> {
        (self.ends.iter()).map(move |ring| ring.notes()[note].load(Acquire))
    }

    pub fn sum(&self, note: usize) -> u64 {
        self.notes(note).fold(0, u64::wrapping_add)
    }

    pub fn newest(&self) -> Stamp {
        self.notes(note::NEWEST).max().unwrap_or(0)
    }

    /// Whether changes were lost that the status file does not account for.
    pub fn overran(&self) -> bool {
        self.sum(note::LOST) != self.sum(note::RECORDED)
    }

    /// The share of the fullest ring that is in use.
    pub fn used(&self) -> f64 {
        let share = |ring: &Consumer| ring.waiting() as f64 / ring.size() as f64;
        self.ends.iter().map(share).fold(0.0, f64::max)
    }

    /// Appends what waits as blocks for the journal of this number.
    pub fn peek(&mut self, journal: u64, out: &mut Vec<u8>) {
        for (worker, ring) in self.ends.iter_mut().enumerate() {
            if ring.waiting() > 0 {
                let place =
                    Place { run: self.run, worker: worker as u32, position: ring.position() };
                format::write_block(out, journal, place, |out| ring.peek(out));
            }
        }
    }

    pub fn release(&mut self) {
        self.ends.iter_mut().for_each(Consumer::release);
    }
}

/// The journal that is being written. Its file is made when it first has something to hold.
#[derive(Default)]
struct Current {
    number: u64,
    file: Option<File>,
    len: u64,
}

/// What the journals since the snapshot add up to.
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    pub files: u64,
    pub octets: u64,
}

/// The moment at which a snapshot begins.
#[derive(Clone, Copy)]
pub struct Cut {
    pub number: u64,
    pub covers: Stamp,
    backlog: Backlog,
}

pub struct Writer {
    folder: Arc<Folder>,
    pub rings: Rings,
    pub ring_file: Option<RingFile>,
    pub epoch: Arc<AtomicU64>,
    pub status: Status,
    status_file: Option<File>,
    /// What the disk has confirmed of the status.
    synced_status: Option<Status>,
    pub snapshot: Snapshot,
    pub backlog: Backlog,
    current: Current,
    buffer: Vec<u8>,
    lost_from_api: u64,
    /// The doubts that the last overrun raised, and the last one that hit the API.
    overrun_doubt: Stamp,
    api_doubt: Stamp,
    pub syncs: u64,
}

impl Writer {
    /// It touches no file yet. Its first journal will have the number `journal`.
    pub fn new(folder: Arc<Folder>, rings: Rings, status: Status, journal: u64) -> Self {
        Self {
            folder,
            rings,
            ring_file: None,
            epoch: Arc::default(),
            status,
            status_file: None,
            synced_status: None,
            snapshot: Snapshot::default(),
            backlog: Backlog::default(),
            current: Current { number: journal, ..Current::default() },
            buffer: Vec::new(),
            lost_from_api: 0,
            overrun_doubt: 0,
            api_doubt: 0,
            syncs: 0,
        }
    }

    /// Puts all that is on disk in doubt, until a later snapshot.
    pub fn raise_doubt(&mut self) {
        let status = &mut self.status;
        let latest = status.newest.max(status.doubt).max(self.snapshot.covers);
        status.doubt = latest.saturating_add(1);
    }

    pub fn in_doubt(&self) -> bool {
        self.status.doubt > self.snapshot.covers
    }

    /// Whether the disk lacks changes that found a ring full.
    pub fn is_overrun(&self) -> bool {
        self.overrun_doubt > self.snapshot.covers
    }

    pub fn lacks_api_changes(&self) -> bool {
        self.api_doubt > self.snapshot.covers
    }

    /// Notes that the workers still run.
    pub fn set_alive(&mut self, now: Stamp, wall: Stamp) {
        self.status.newest = self.status.newest.max(now);
        self.status.seen = wall;
    }

    /// Overwrites the status in place, which works on a full disk.
    pub fn write_status(&mut self) -> io::Result<()> {
        let file = match self.status_file.take() {
            Some(file) => file,
            None => (private_file().create(true)).open(self.folder.path(Name::Status))?,
        };
        let file = self.status_file.insert(file);
        file.write_all_at(&self.status.to_octets(), 0)
    }

    pub fn sync_status(&mut self) -> io::Result<()> {
        self.write_status()?;
        self.status_file.iter().try_for_each(File::sync_data)?;
        self.synced_status = Some(self.status);
        Ok(())
    }

    /// Adds blocks to the journal, without waiting for the disk.
    pub fn append(&mut self, blocks: &[u8]) -> io::Result<()> {
        let current = &mut self.current;
        let file = match current.file.take() {
            Some(file) => file,
            None => {
                let path = self.folder.path(Name::Journal(current.number));
                let file = private_file().create(true).open(path)?;
                self.backlog.files += 1;
                file
            }
        };
        let file = current.file.insert(file);
        let start = current.len.max(format::HEADER_LEN as u64);
        let header = JournalHeader { number: current.number, previous: self.status.synced };
        let headed = match current.len {
            0 => file.write_all_at(&header.to_octets(), 0),
            _ => Ok(()),
        };
        if let Err(cause) = headed.and_then(|()| file.write_all_at(blocks, start)) {
            _ = file.set_len(current.len);
            return Err(cause);
        }
        let len = start + blocks.len() as u64;
        self.backlog.octets += len - std::mem::replace(&mut current.len, len);
        Ok(())
    }

    /// Returns once all that the workers have published would survive a power loss.
    pub fn commit(&mut self) -> io::Result<()> {
        let mut blocks = std::mem::take(&mut self.buffer);
        self.rings.peek(self.current.number, &mut blocks);
        let done = self.record_losses().and_then(|()| self.store(&blocks));
        blocks.clear();
        blocks.shrink_to(4 << 20);
        self.buffer = blocks;
        done
    }

    /// Brings the status on disk up to date, where the journal's next blocks depend on it.
    fn record_losses(&mut self) -> io::Result<()> {
        let from_api = self.rings.sum(note::LOST_FROM_API);
        let lost: Vec<_> = self.rings.notes(note::LOST).collect();
        self.status.newest = self.status.newest.max(self.rings.newest());
        let hit_api = std::mem::replace(&mut self.lost_from_api, from_api) != from_api;
        if hit_api || !self.rings.notes(note::RECORDED).eq(lost.iter().copied()) {
            self.raise_doubt();
            self.overrun_doubt = self.status.doubt;
            if hit_api {
                self.api_doubt = self.status.doubt;
            }
        }
        let is_current = |synced: Status| {
            let lag = self.rings.newest().saturating_sub(synced.newest);
            synced.doubt == self.status.doubt && lag < STAMP_LAG
        };
        if !self.synced_status.is_some_and(is_current) {
            self.sync_status()?;
        }
        for (ring, lost) in self.rings.ends.iter().zip(lost) {
            ring.notes()[note::RECORDED].store(lost, Relaxed);
        }
        Ok(())
    }

    fn store(&mut self, blocks: &[u8]) -> io::Result<()> {
        let before = self.current.len;
        if !blocks.is_empty() {
            self.append(blocks)?;
        }
        let mark = Mark { journal: self.current.number, len: self.current.len };
        if mark.len == 0 || mark == self.status.synced {
            return Ok(());
        }
        if let Err(cause) = self.sync_journal() {
            // The kernel may have dropped the pages, so the next try writes them again.
            self.backlog.octets -= mark.len - before;
            self.current.len = before;
            return Err(cause);
        }
        self.syncs += 1;
        self.status.synced = mark;
        self.rings.release();
        self.write_status()
    }

    fn sync_journal(&self) -> io::Result<()> {
        self.current.file.iter().try_for_each(File::sync_data)?;
        if self.status.synced.journal != self.current.number {
            self.folder.sync()?;
            self.folder.sync_parent()?;
        }
        Ok(())
    }

    /// Begins another journal, which with a snapshot that is taken from now on replaces all others.
    pub fn cut(&mut self) -> io::Result<Cut> {
        self.commit()?;
        self.current = Current { number: self.current.number + 1, ..Current::default() };
        self.epoch.fetch_add(1, Relaxed);
        Ok(Cut { number: self.current.number, covers: self.status.doubt, backlog: self.backlog })
    }

    /// Takes on the snapshot that began at `cut`.
    pub fn adopt(&mut self, cut: Cut, snapshot: Snapshot) -> io::Result<()> {
        self.backlog.files -= cut.backlog.files;
        self.backlog.octets -= cut.backlog.octets;
        self.snapshot = snapshot;
        self.status.snapshot = snapshot.number;
        self.sync_status()
    }

    /// Ends the run once the workers have. On an error the rings stay, as after a crash.
    pub fn close(&mut self) -> io::Result<()> {
        self.commit()?;
        self.status.run = 0;
        self.sync_status()?;
        self.remove_ring_file();
        Ok(())
    }

    pub fn remove_ring_file(&mut self) {
        if let Some(file) = self.ring_file.take() {
            file.remove();
        }
    }
}
