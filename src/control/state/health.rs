//! What the state folder tells the operator: readiness, alarms and metrics.

use super::folder::Damage;
use super::format::Fault;
use crate::control::Board;

/// What [`Board::waiting`] lists while the folder loads.
pub const PART: &str = "state";

pub mod alarm {
    pub const DISK: &str = "state_disk";
    pub const DAMAGED: &str = "state_damaged";
    pub const OVERRUN: &str = "state_overrun";
}

macro_rules! metrics {
    ($($variant:ident = $name:literal, $help:literal;)*) => {
        #[derive(Clone, Copy)]
        pub enum Metric { $($variant,)* }

        impl Metric {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn set(self, board: &Board, value: f64) {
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
pub fn report_damage(board: &Board, damage: &Damage) -> String {
    let fix = match damage.fault {
        Fault::Newer(_) => "run the release that wrote it, or move the folder away",
        _ => "repair it or move it away",
    };
    let cause = format!("{damage}; it is left untouched and no state is kept: {fix}, and restart");
    board.set_alarm(alarm::DAMAGED, Some(cause.clone()));
    cause
}
