//! A group of appliances that share their records through Redis.
//!
//! Redis holds the one true row for each record. A member merges its changes into the rows
//! ([`publish`]) and makes its cache agree with them ([`follow`]); members never talk to each other.

mod backlog;
mod capabilities;
mod claims;
mod follow;
mod layout;
mod member;
mod memo;
mod offer;
mod peers;
mod publish;
mod review;
mod row;
mod sent;
mod server;
#[cfg(test)]
mod tests;
mod time;
mod watch;

use super::{Board, Service, state};
use crate::config::{self, Config};
use crate::runtime::{Handle, Startup};
use backlog::Backlog;
use member::Member;
use std::thread::{Builder, JoinHandle};
use std::{path::PathBuf, sync::Arc, time::Duration};
use watch::Shared;

#[derive(Clone)]
struct Settings {
    group: config::Group,
    state: Option<PathBuf>,
    record_ttl: Duration,
    /// How long no member may run before the records fall into doubt.
    max_gap: Duration,
}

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
