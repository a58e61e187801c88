//! Opens the state folder at start, and runs the threads that keep it.

use super::folder::Folder;
use super::health::{Metric, PART, alarm, report_damage};
use super::keeper::Keeper;
use super::load::Plan;
use super::recover::{self, Host};
use super::rings::RingHome;
use crate::config::Config;
use crate::control::{Board, Service};
use crate::runtime::{Handle, Startup};
use anyhow::Context;
use std::io::ErrorKind;
use std::sync::{Arc, atomic::Ordering::Relaxed};
use std::thread::{Builder, JoinHandle};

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

    fn note_missed_traffic(&mut self) {
        self.keeper.has_missed_traffic.store(true, Relaxed);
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
    startup.facts = super::network::read(&folder);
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
