//! The work behind a running appliance: loading, committing and taking snapshots.

use super::encode::Encoder;
use super::folder::Folder;
use super::health::{Metric, PART, alarm, report_damage};
use super::load::{self, Plan, Report};
use super::network;
use super::recover::{dictionary_octets, wall_clock};
use super::rings::note;
use super::snapshot::Unfinished;
use super::writer::Writer;
use crate::cache::Origin;
use crate::config::Config;
use crate::control::Board;
use crate::runtime::{Cursor, Handle};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

/// How often the rings' fill is looked at.
const TICK: Duration = Duration::from_millis(10);
/// The longest that a change waits in a ring.
const COMMIT_EVERY: Duration = Duration::from_millis(200);
/// A ring this full is committed at once.
const COMMIT_AT: f64 = 1.0 / 16.0;
/// A disk that takes longer over one commit raises the alarm.
const STALL: Duration = Duration::from_secs(5);
const SNAPSHOT_PAUSE: Duration = Duration::from_millis(100);
const SNAPSHOT_RETRY: Duration = Duration::from_secs(5);
const NETWORK_EVERY: Duration = Duration::from_secs(2);
/// Each run begins a journal; this many call for a snapshot.
const MOST_JOURNALS: u64 = 32;
const SMALLEST_BACKLOG: u64 = 32 << 20;

struct Disk {
    writer: Writer,
    journal_error: Option<String>,
    snapshot_error: Option<String>,
    /// Why nothing is written any more.
    damage: Option<String>,
}

pub struct Keeper {
    folder: Arc<Folder>,
    disk: Mutex<Disk>,
    board: Board,
    config: Config,
    commits: AtomicU64,
    /// The next write puts the disk in doubt. Whoever sets this must not wait for the disk.
    pub has_missed_traffic: AtomicBool,
    /// Ends what needs the workers.
    pub winding_down: AtomicBool,
    pub stopping: AtomicBool,
}

impl Keeper {
    pub fn new(folder: Arc<Folder>, writer: Writer, board: &Board, config: &Config) -> Self {
        Self {
            folder,
            disk: Mutex::new(Disk {
                writer,
                journal_error: None,
                snapshot_error: None,
                damage: None,
            }),
            board: board.clone(),
            config: config.clone(),
            commits: AtomicU64::new(0),
            has_missed_traffic: AtomicBool::new(false),
            winding_down: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
        }
    }

    fn disk(&self) -> MutexGuard<'_, Disk> {
        self.disk.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn publish(&self, disk: &Disk) {
        let (board, writer) = (&self.board, &disk.writer);
        let error = disk.journal_error.as_ref().or(disk.snapshot_error.as_ref());
        board.set_alarm(alarm::DISK, error.cloned());
        let overrun = "changes came faster than the disk took them, and until the next snapshot \
                       a restart would leave the cache unconfirmed; raise journal.ring_mb";
        board.set_alarm(alarm::OVERRUN, writer.is_overrun().then(|| overrun.into()));
        Metric::JournalBytes.set(board, writer.backlog.octets as f64);
        Metric::SnapshotBytes.set(board, writer.snapshot.len as f64);
        Metric::Syncs.set(board, writer.syncs as f64);
        Metric::LostChanges.set(board, writer.rings.sum(note::LOST) as f64);
    }

    /// Runs a step that writes to the journal, and raises or clears the alarm by its result.
    fn write(&self, step: impl FnOnce(&mut Writer) -> io::Result<()>) -> Result<(), String> {
        let mut disk = self.disk();
        if let Some(damage) = &disk.damage {
            return Err(damage.clone());
        }
        if self.has_missed_traffic.swap(false, Relaxed) {
            disk.writer.raise_doubt();
        }
        let done = step(&mut disk.writer);
        let done = done.map_err(|cause| format!("cannot write to {}: {cause}", self.folder));
        self.commits.fetch_add(1, Relaxed);
        disk.journal_error = done.clone().err();
        self.publish(&disk);
        done
    }

    /// Callers that wait for the lock share the next sync.
    pub fn make_durable(&self) -> Result<(), String> {
        let mut incomplete = false;
        self.write(|writer| {
            writer.commit()?;
            incomplete = writer.lacks_api_changes();
            Ok(())
        })?;
        if incomplete {
            return Err("the journal was overrun; try again after the next snapshot".into());
        }
        Ok(())
    }

    /// Commits the rings until `stopping`.
    pub fn drain(&self, handle: &Handle) {
        let (mut due, mut failing) = (Instant::now(), false);
        while !self.stopping.load(Relaxed) {
            let used = self.disk().writer.rings.used();
            if Instant::now() >= due || (used >= COMMIT_AT && !failing) {
                due = Instant::now() + COMMIT_EVERY;
                Metric::RingUsed.set(&self.board, used);
                let done = self.write(|writer| {
                    writer.set_alive(handle.clock().now(), wall_clock());
                    writer.write_status()?;
                    writer.commit()
                });
                failing = done.is_err();
                if failing {
                    due += 4 * COMMIT_EVERY;
                }
            }
            thread::sleep(TICK);
        }
    }

    /// Ends the run, once the workers have ended.
    pub fn close(&self, handle: Option<&Handle>) {
        let closed = self.write(|writer| {
            if let Some(handle) = handle {
                writer.set_alive(handle.clock().now(), wall_clock());
            }
            writer.close()
        });
        if let Err(cause) = closed {
            log::warn!("state: not saved: {cause}");
        }
    }

    /// Loads the folder, and then takes snapshots until `winding_down`.
    pub fn keep(&self, handle: &Handle, plan: Plan) {
        let started = Instant::now();
        let Some(report) = self.load(handle, &plan) else {
            return;
        };
        drop(plan);
        let healthy = self.settle(handle, &report);
        handle.trust().set_loading(None);
        let seconds = started.elapsed().as_secs_f64();
        Metric::LoadSeconds.set(&self.board, seconds);
        Metric::LoadedChanges.set(&self.board, report.changes as f64);
        self.board.set_waiting(PART, None);
        let (changes, folder) = (report.changes, &self.folder);
        log::info!("state: loaded {changes} changes from {folder} in {seconds:.2} s");
        if healthy {
            // A snapshot can wait for the journal and the API, which may share its core.
            crate::memory::lower_thread_priority();
            self.take_snapshots(handle);
        }
    }

    /// One thread frees the last batch and reads the next, while this one waits for the workers.
    fn load(&self, handle: &Handle, plan: &Plan) -> Option<Report> {
        let (sender, batches) = mpsc::sync_channel(2);
        thread::scope(|scope| {
            let (giver, spent) = mpsc::channel();
            let deliver = move |batch| {
                spent.try_iter().for_each(drop);
                sender.send(batch).is_ok()
            };
            let reader = scope.spawn(|| load::read(&self.folder, plan, handle.store(), deliver));
            let applied = batches.into_iter().all(|batch| {
                !self.winding_down.load(Relaxed)
                    && handle
                        .apply_and_return(batch, Origin::Disk)
                        .map(|spent| giver.send(spent))
                        .is_ok()
            });
            reader.join().ok().flatten().filter(|_| applied)
        })
    }

    /// Acts on what a load found, before anything loaded is supplied. False if the folder is damaged.
    fn settle(&self, handle: &Handle, report: &Report) -> bool {
        if report.has_gap || !report.damage.is_empty() {
            handle.trust().distrust_before(handle.clock().started());
        }
        if let Some((first, others)) = report.damage.split_first() {
            let mut disk = self.disk();
            disk.damage = Some(report_damage(&self.board, first));
            (others.iter()).for_each(|damage| log::error!("state: {damage}"));
            // Without them, the next start knows that this run's changes are missing.
            disk.writer.remove_ring_file();
            return false;
        }
        for &(journal, offset) in &report.torn {
            load::drop_tail(&self.folder, journal, offset);
        }
        Metric::TornTails.set(&self.board, report.torn.len() as f64);
        if report.has_gap {
            log::warn!(
                "state: changes are missing from the journal; what is loaded is unconfirmed"
            );
            self.disk().writer.raise_doubt();
        }
        if let left_out @ 1.. = report.unstored {
            log::warn!("state: {left_out} records did not fit limits.capability_memory_mb");
        }
        let snapshot = self.disk().writer.snapshot.number;
        if let Err(cause) = self.folder.remove_before(snapshot) {
            log::warn!("state: cannot tidy {}: {cause}", self.folder);
        }
        true
    }

    /// Waits for the disk's lock without blocking, since its holder cannot report its own stall.
    fn watch_disk(&self) -> MutexGuard<'_, Disk> {
        let (since, commits) = (Instant::now(), self.commits.load(Relaxed));
        while self.commits.load(Relaxed) == commits {
            if let Ok(disk) = self.disk.try_lock() {
                return disk;
            }
            if since.elapsed() > STALL {
                let cause = format!("the disk under {} does not answer", self.folder);
                self.board.set_alarm(alarm::DISK, Some(cause));
                break;
            }
            thread::sleep(TICK);
        }
        self.disk()
    }

    fn snapshot_is_due(&self) -> bool {
        let disk = self.watch_disk();
        let writer = &disk.writer;
        let limit = match self.config.journal.snapshot_after_mb {
            Some(megabytes) => megabytes << 20,
            None => SMALLEST_BACKLOG.max(writer.snapshot.len / 2),
        };
        let grown = writer.backlog.octets >= limit || writer.backlog.files >= MOST_JOURNALS;
        disk.journal_error.is_none() && (grown || writer.in_doubt())
    }

    fn take_snapshots(&self, handle: &Handle) {
        let (mut taken, mut not_before) = (0, Instant::now());
        let (mut network_version, mut network_due) = (0, Instant::now());
        while !self.winding_down.load(Relaxed) {
            if Instant::now() >= network_due {
                self.save_network(handle, &mut network_version);
                network_due = Instant::now() + NETWORK_EVERY;
            }
            if Instant::now() >= not_before && self.snapshot_is_due() {
                Metric::SnapshotRunning.set(&self.board, 1.0);
                let done = self.take_snapshot(handle);
                taken += u32::from(matches!(done, Ok(true)));
                if done.is_err() {
                    not_before = Instant::now() + SNAPSHOT_RETRY;
                }
                let mut disk = self.disk();
                disk.snapshot_error = (done.err())
                    .map(|cause| format!("cannot write a snapshot to {}: {cause}", self.folder));
                self.publish(&disk);
                Metric::Snapshots.set(&self.board, taken.into());
                Metric::SnapshotRunning.set(&self.board, 0.0);
            }
            thread::park_timeout(SNAPSHOT_PAUSE);
        }
        self.save_network(handle, &mut network_version);
    }

    /// Writes what is known of the network, if that no longer has the version `saved`.
    fn save_network(&self, handle: &Handle, saved: &mut u32) {
        if let Ok(Some((version, facts))) = handle.facts(*saved) {
            match network::write(&self.folder, &facts) {
                Ok(()) => *saved = version,
                // The journal shares the disk, and raises the alarm.
                Err(cause) => log::debug!("state: cannot write to {}: {cause}", self.folder),
            }
        }
    }

    /// False if the appliance stops first.
    fn take_snapshot(&self, handle: &Handle) -> io::Result<bool> {
        let cut = self.disk().writer.cut()?;
        let encoder = Encoder::new(dictionary_octets(&self.config, 1));
        let mut file = Unfinished::new(&self.folder, cut, encoder)?;
        // A deletion that was journalled before the cut may still be on its way to its owner.
        if handle.apply(Vec::new(), Origin::Disk).is_err() {
            return Ok(false);
        }
        let mut next = Some(Cursor::default());
        while let Some(cursor) = next {
            let scanned = handle.scan_as_stored(cursor).ok();
            let Some((records, more)) = scanned.filter(|_| !self.winding_down.load(Relaxed)) else {
                return Ok(false);
            };
            records.iter().try_for_each(|record| file.add(record))?;
            next = more;
        }
        let snapshot = file.finish()?;
        self.disk().writer.adopt(cut, snapshot)?;
        self.folder.remove_before(snapshot.number)?;
        Ok(true)
    }
}
