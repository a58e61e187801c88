//! What the handlers share, and the lanes in which they wait for a thread.

use super::audit::LiveAudit;
use super::history::History;
use super::reply::Problem;
use super::watchers::Watchers;
use crate::cache::{Change, Origin};
use crate::config::Config;
use crate::control::Board;
use crate::control::metrics::Usage;
use crate::decode::Memo;
use crate::runtime::{Handle, Stopped};
use axum::http::StatusCode;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

/// The requests of each sort that run at once. A slow disk or a long export holds up only its own sort.
const ORDINARY: usize = 32;
const BULK: usize = 4;
const WATCHING: usize = 4;
/// One more takes the history's samples.
pub const THREADS: usize = ORDINARY + BULK + WATCHING + 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// Runs on the thread that moves the octets, so its handler must never wait.
    Immediate,
    /// Monitoring, which goes on while the state loads. It takes no body.
    Watching,
    Ordinary,
    /// Walks over all records, or takes a large body.
    Bulk,
}

/// A request's right to a thread, which lasts until its last clone is dropped.
#[derive(Clone, Default)]
pub struct Turn {
    _permit: Option<Arc<OwnedSemaphorePermit>>,
}

pub struct Server {
    pub config: Config,
    pub handle: Handle,
    pub memo: Memo,
    pub timeout: Duration,
    pub board: Board,
    pub watchers: Watchers,
    pub audit: Option<LiveAudit>,
    history: Mutex<History>,
    usage: Mutex<Usage>,
    ordinary: Arc<Semaphore>,
    bulk: Arc<Semaphore>,
    watching: Arc<Semaphore>,
}

impl Server {
    pub fn new(config: &Config, board: &Board, handle: &Handle, audit: Option<LiveAudit>) -> Self {
        Self {
            config: config.clone(),
            handle: handle.clone(),
            memo: Memo::default(),
            timeout: Duration::from_secs(config.api.timeout_s),
            board: board.clone(),
            watchers: Watchers::new(handle),
            audit,
            history: Mutex::default(),
            usage: Mutex::default(),
            ordinary: Semaphore::new(ORDINARY).into(),
            bulk: Semaphore::new(BULK).into(),
            watching: Semaphore::new(WATCHING).into(),
        }
    }

    pub fn usage(&self) -> MutexGuard<'_, Usage> {
        self.usage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes a sample each second, until the workers end.
    pub async fn keep_history(self: Arc<Self>) {
        self.history().record(self.handle.clock().started(), &[]);
        loop {
            sleep(Duration::from_secs(1)).await;
            let handle = self.handle.clone();
            let Ok(Ok(workers)) = tokio::task::spawn_blocking(move || handle.counters()).await
            else {
                return;
            };
            self.history().record(self.handle.clock().now(), &workers);
        }
    }

    /// Applies changes, and returns once they would survive a power loss.
    pub fn write(&self, changes: Vec<Change>) -> Result<(), Problem> {
        self.handle.apply(changes, Origin::Api)?;
        self.board.make_durable().map_err(|cause| {
            let detail = format!(
                "the change is in force, but is not on disk and may be lost at a restart: {cause}"
            );
            Problem::new(StatusCode::INSUFFICIENT_STORAGE, "not_durable", detail)
        })
    }

    /// Lets the requests in hand end, and refuses later ones.
    pub async fn finish(&self) {
        for (lane, size) in [(&self.ordinary, ORDINARY), (&self.bulk, BULK)] {
            let _all = lane.acquire_many(size as u32).await;
            lane.close();
        }
        // Their replies are written when this thread next polls its sockets.
        sleep(Duration::from_millis(5)).await;
    }

    pub async fn turn(&self, lane: Lane) -> Result<Turn, Problem> {
        let lane = match lane {
            Lane::Immediate => return Ok(Turn::default()),
            Lane::Watching => &self.watching,
            Lane::Ordinary => &self.ordinary,
            Lane::Bulk => &self.bulk,
        };
        match timeout(self.timeout, lane.clone().acquire_owned()).await {
            Ok(permit) => Ok(Turn { _permit: Some(Arc::new(permit.map_err(|_| Stopped)?)) }),
            Err(_) => {
                Err(Problem::unavailable("busy", "too many requests of this sort are running")
                    .retry_soon())
            }
        }
    }

    /// A record that is not loaded yet would read as absent, and a write to it would hide its other parts.
    pub async fn loaded(&self) -> Result<(), Problem> {
        let loading = async {
            while self.handle.trust().is_loading() {
                sleep(Duration::from_millis(10)).await;
            }
        };
        let late = |_| Problem::unavailable("loading", "the state is still loading").retry_soon();
        timeout(self.timeout, loading).await.map_err(late)
    }
}
