//! The thread that keeps the window. It never waits for Redis or the disk.

use super::memo::Memo;
use crate::control::Board;
use crate::runtime::Handle;
use crate::types::{SECOND, Stamp};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(10);

/// How the member was after its last turn.
#[derive(Clone, Default)]
pub struct Status {
    /// Every peer's change before this stamp is applied.
    pub horizon: Option<Stamp>,
    pub published_until: Stamp,
    pub failure: Option<String>,
    pub scanning: bool,
    pub silent: Option<u64>,
    pub peers: usize,
    pub backlog: usize,
    pub published: u64,
    pub applied: u64,
    pub refused: u64,
    pub lost: u64,
    pub capability_octets: u64,
    pub scans: u64,
    pub generations: u64,
    pub takeovers: u64,
}

#[derive(Default)]
pub struct Shared {
    latest: Mutex<(Status, Option<Memo>)>,
    stopping: AtomicBool,
    left: AtomicBool,
}

impl Shared {
    fn latest(&self) -> MutexGuard<'_, (Status, Option<Memo>)> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn report(&self, status: Status, memo: Memo) {
        *self.latest() = (status, Some(memo));
    }

    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// The member has made its last report.
    pub fn leave(&self) {
        self.left.store(true, SeqCst);
    }

    /// Isolates the appliance whenever it is more than `window` behind its peers.
    pub fn watch(&self, handle: &Handle, board: &Board, window: Duration) {
        let mut ready = false;
        while !self.is_stopping() {
            let (status, now) = (self.latest().0.clone(), handle.clock().now());
            let lag = now.saturating_sub(status.horizon.unwrap_or(0).max(handle.clock().started()));
            let isolated =
                status.horizon.is_none() || Duration::from_nanos(lag) + 2 * TICK > window;
            handle.trust().set_isolated(isolated);
            let cause = isolated.then(|| status.cause());
            ready |= !isolated;
            board.set_waiting("group", cause.clone().filter(|_| !ready));
            board.set_alarm("group_isolated", cause.filter(|_| ready || status.failure.is_some()));
            let unsent = now.saturating_sub(status.published_until.max(handle.clock().started()));
            status.show(board, isolated, [lag, unsent].map(|time| time as f64 / SECOND as f64));
            sleep(TICK);
        }
    }

    /// Writes the memo each second, and at once when deletions come to be owed.
    pub fn keep_memo(&self, folder: &Path, board: &Board) {
        let (mut owed, mut due) = (false, Instant::now());
        loop {
            let left = self.left.load(SeqCst);
            let memo = self.latest().1.clone();
            if let Some(memo) = memo
                && (left || (memo.owes_deletions && !owed) || Instant::now() >= due)
            {
                let failure = memo.write(folder).err();
                let cause =
                    failure.map(|cause| format!("cannot write in {}: {cause}", folder.display()));
                board.set_alarm("group_disk", cause);
                (owed, due) = (memo.owes_deletions, Instant::now() + Duration::from_secs(1));
            }
            if left {
                return;
            }
            sleep(TICK);
        }
    }
}

impl Status {
    fn cause(&self) -> String {
        match (&self.failure, self.silent) {
            (Some(failure), _) => format!("Redis cannot be used: {failure}"),
            _ if self.scanning => "the cache is being compared with Redis".into(),
            (None, Some(id)) => format!("member {id:016x} is silent"),
            (None, None) => "Redis or a peer is late, or changes are still being read".into(),
        }
    }

    fn show(&self, board: &Board, isolated: bool, [lag, unsent]: [f64; 2]) {
        macro_rules! readings {
            ($($name:literal = $value:expr, $help:literal;)*) => {
                $(board.set_reading(concat!("group_", $name), $help, $value as f64);)*
            };
        }
        board.set_reading(
            "group_lag_seconds",
            "The age of the oldest change that a peer may have made and that is not applied here.",
            lag,
        );
        board.set_reading(
            "group_backlog_seconds",
            "The age of the oldest local change that may not be in Redis.",
            unsent,
        );
        readings! {
            "isolated" = u8::from(isolated), "1 while what a peer might have changed is not supplied.";
            "connected" = u8::from(self.failure.is_none() && self.published_until > 0), "1 if the last exchange with Redis succeeded.";
            "peers" = self.peers, "The other members of the group.";
            "backlog" = self.backlog, "Local changes that wait for Redis.";
            "published_total" = self.published, "Changes and scanned records that were offered to Redis.";
            "applied_total" = self.applied, "Records and deletions that were taken from Redis.";
            "refused_total" = self.refused, "Records in Redis that were damaged, lacked a capability, or did not fit the capability store.";
            "lost_changes_total" = self.lost, "Local changes that did not fit group.backlog.";
            "capability_sent_bytes_total" = self.capability_octets, "Octets of capabilities that were sent to Redis.";
            "scans_total" = self.scans, "Times that the whole cache had to be offered to Redis again.";
            "generations_total" = self.generations, "Times that every record of the group fell into doubt.";
            "takeovers_total" = self.takeovers, "Peers that were given up after group.takeover_s.";
        }
    }
}
