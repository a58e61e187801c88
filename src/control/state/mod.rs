//! State on disk: a snapshot, and a journal that workers write through rings in shared memory.
//!
//! docs/state.md has the promises and the format.

mod decode;
mod encode;
mod folder;
mod format;
mod keeper;
mod load;
mod recover;
mod rings;
mod snapshot;
#[cfg(test)]
mod tests;
mod writer;

pub use decode::read_any;

use super::{Board, Service};
use crate::config::Config;
use crate::runtime::{Handle, Startup};
use anyhow::Context;
use folder::{Damage, Folder};
use keeper::Keeper;
use load::Plan;
use recover::Host;
use rings::RingHome;
use std::io::ErrorKind;
use std::sync::{Arc, atomic::Ordering::Relaxed};
use std::thread::{Builder, JoinHandle};

/// What [`Board::waiting`] lists while the folder loads.
pub const PART: &str = "state";

pub(super) mod alarm {
    pub const DISK: &str = "state_disk";
    pub const DAMAGED: &str = "state_damaged";
    pub const OVERRUN: &str = "state_overrun";
}

macro_rules! metrics {
    ($($variant:ident = $name:literal, $help:literal;)*) => {
        #[derive(Clone, Copy)]
        enum Metric { $($variant,)* }

        impl Metric {
            const ALL: &[Self] = &[$(Self::$variant),*];

            fn set(self, board: &Board, value: f64) {
                match self { $(Self::$variant => board.set_reading($name, $help, value),)* }
            }
        }
    };
}

metrics! {
    LoadSeconds = "state_load_seconds", "How long the state folder took to load.";
    LoadedChanges = "state_loaded_changes", "Records and deletions that were loaded at start.";
    TornTails = "state_torn_tails_total", "Torn journal tails that were dropped at start.";
    JournalBytes = "state_journal_bytes", "The size of the journals since the snapshot.";
    Syncs = "state_syncs_total", "Times that the journal was synced to the disk.";
    RingUsed = "state_ring_used_ratio", "How full the fullest journal ring was at the last commit.";
    LostChanges = "state_lost_changes_total", "Changes that found their journal ring full.";
    SnapshotBytes = "state_snapshot_bytes", "The size of the snapshot.";
    Snapshots = "state_snapshots_total", "Snapshots that were completed.";
    SnapshotRunning = "state_snapshot_running", "1 while a snapshot is being written.";
}

/// Raises the alarm, and gives the reason for which writes are refused from now on.
fn report_damage(board: &Board, damage: &Damage) -> String {
    let fix = match damage.fault {
        format::Fault::Newer(_) => "run the release that wrote it, or move the folder away",
        _ => "repair it or move it away",
    };
    let cause = format!("{damage}; it is left untouched and no state is kept: {fix}, and restart");
    board.set_alarm(alarm::DAMAGED, Some(cause.clone()));
    cause
}

/// Holds the lock on a folder that is left as it is.
struct Untouched(#[expect(dead_code)] Arc<Folder>);

impl Service for Untouched {
    fn start(&mut self, _: &Handle) -> anyhow::Result<()> {
        Ok(())
    }
}

struct State {
    keeper: Arc<Keeper>,
    plan: Option<Plan>,
    handle: Option<Handle>,
    keeping: Option<JoinHandle<()>>,
    draining: Option<JoinHandle<()>>,
}

impl Service for State {
    fn start(&mut self, handle: &Handle) -> anyhow::Result<()> {
        let plan = self.plan.take().context("the state was started twice")?;
        self.handle = Some(handle.clone());
        let named = |name: &str| Builder::new().name(name.into());
        let (keeper, workers) = (self.keeper.clone(), handle.clone());
        self.draining = Some(named("journal").spawn(move || keeper.drain(&workers))?);
        let (keeper, workers) = (self.keeper.clone(), handle.clone());
        self.keeping = Some(named("snapshot").spawn(move || keeper.keep(&workers, plan))?);
        Ok(())
    }

    fn wind_down(&mut self) {
        self.keeper.winding_down.store(true, Relaxed);
        if let Some(thread) = self.keeping.take() {
            thread.thread().unpark();
            _ = thread.join();
        }
    }

    fn stop(&mut self) {
        self.wind_down();
        self.keeper.stopping.store(true, Relaxed);
        _ = self.draining.take().map(JoinHandle::join);
        self.keeper.close(self.handle.as_ref());
    }
}

/// Locks the configured folder and reads its headers. The rest is loaded once frames flow.
pub fn prepare(
    config: &Config,
    board: &Board,
    startup: &mut Startup,
) -> anyhow::Result<Option<Box<dyn Service>>> {
    let Some(path) = &config.state else {
        return Ok(None);
    };
    for name in [alarm::DISK, alarm::DAMAGED, alarm::OVERRUN] {
        board.set_alarm(name, None);
    }
    Metric::ALL.iter().for_each(|metric| metric.set(board, 0.0));
    let unusable = || format!("cannot use the state folder {}", path.display());
    let refuse_writes = |cause: String| board.set_flush(move || Err(cause.clone()));

    let folder = match Folder::open(path) {
        Err(cause) if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
            let cause = format!("{}: {cause}; no state is kept until a restart", unusable());
            board.set_alarm(alarm::DISK, Some(cause.clone()));
            refuse_writes(cause);
            return Ok(None);
        }
        opened => Arc::new(opened.with_context(unusable)?),
    };
    let survey = match folder.survey() {
        Ok(survey) => survey,
        Err(damage) => {
            refuse_writes(report_damage(board, &damage));
            return Ok(Some(Box::new(Untouched(folder))));
        }
    };
    let (host, workers) = (Host::this(), startup.journals.len());
    let opened = RingHome::new(&host.memory, path)
        .and_then(|home| recover::open(&folder, survey, &home, config, workers, &host))
        .with_context(unusable)?;

    for (journals, journal) in startup.journals.iter_mut().zip(opened.journals) {
        journals.push(Box::new(journal));
    }
    startup.not_before = startup.not_before.max(opened.not_before);
    if !opened.plan.is_empty() {
        startup.loading = true;
        board.set_waiting(PART, Some(format!("loading {folder}")));
    }
    let keeper = Arc::new(Keeper::new(folder, opened.writer, board, config));
    let flusher = keeper.clone();
    board.set_flush(move || flusher.make_durable());
    Ok(Some(Box::new(State {
        keeper,
        plan: Some(opened.plan),
        handle: None,
        keeping: None,
        draining: None,
    })))
}
