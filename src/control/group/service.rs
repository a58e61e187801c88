//! Gives the workers their journals, and runs the member's threads.

use super::backlog::Backlog;
use super::member::Member;
use super::membership::Settings;
use super::watch::Shared;
use crate::config::Config;
use crate::control::{Board, Service, state};
use crate::runtime::{Handle, Startup};
use std::thread::{Builder, JoinHandle};
use std::{sync::Arc, time::Duration};

struct Group {
    settings: Settings,
    board: Board,
    shared: Arc<Shared>,
    backlog: Option<Backlog>,
    threads: Vec<JoinHandle<()>>,
}

/// None if the configuration has no `[group]`. Redis need not be up.
pub fn prepare(config: &Config, board: &Board, startup: &mut Startup) -> Option<Box<dyn Service>> {
    let group = config.group.clone()?;
    let limit = group.backlog.unwrap_or(config.capacity.clamp(65_536, 1_000_000));
    let (backlog, journals) = Backlog::new(startup.journals.len(), limit);
    for (worker, journal) in startup.journals.iter_mut().zip(journals) {
        worker.push(journal);
    }
    startup.isolated = true;
    board.set_waiting("group", Some("Redis has not been reached yet".into()));
    for alarm in ["group_isolated", "group_eviction", "group_disk"] {
        board.set_alarm(alarm, None);
    }
    // A damaged state folder is left untouched.
    let alarms = board.alarms();
    let damaged =
        alarms.iter().any(|(name, cause)| *name == state::alarm::DAMAGED && cause.is_some());
    Some(Box::new(Group {
        settings: Settings {
            group,
            state: config.state.clone().filter(|_| !damaged),
            record_ttl: Duration::from_secs(config.limits.record_ttl_s),
            max_gap: Duration::from_secs(config.journal.max_gap_s),
        },
        board: board.clone(),
        shared: Arc::default(),
        backlog: Some(backlog),
        threads: Vec::new(),
    }))
}

impl Group {
    fn spawn(
        &mut self,
        name: &str,
        work: impl FnOnce(Arc<Shared>, Board) + Send + 'static,
    ) -> std::io::Result<()> {
        let (shared, board) = (self.shared.clone(), self.board.clone());
        let thread = Builder::new().name(name.into());
        self.threads.push(thread.spawn(|| work(shared, board))?);
        Ok(())
    }
}

impl Service for Group {
    fn start(&mut self, handle: &Handle) -> anyhow::Result<()> {
        let Some(backlog) = self.backlog.take() else {
            return Ok(());
        };
        let (settings, watched, handle) = (self.settings.clone(), handle.clone(), handle.clone());
        let window = Duration::from_millis(settings.group.window_ms);
        self.spawn("group", |shared, board| {
            Member::new(settings, (handle, board, shared.clone()), backlog).run();
            shared.leave();
        })?;
        self.spawn("group-watch", move |shared, board| shared.watch(&watched, &board, window))?;
        if let Some(folder) = self.settings.state.clone() {
            self.spawn("group-memo", move |shared, board| shared.keep_memo(&folder, &board))?;
        }
        Ok(())
    }

    fn stop(&mut self) {
        self.shared.stop();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
