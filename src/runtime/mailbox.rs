//! The rings between the control plane and one worker.

use crate::cache::{Change, Origin, Record};
use crate::config::Policy;
use crate::engine::{Counters, Event, Fact, Observation};
use crate::types::{Identity, Key};
use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;
use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, AtomicU64},
};

pub(super) enum Task {
    /// Every record under this key's identity, whatever its node.
    Get(Key),
    Apply(Vec<Change>, Origin),
    Scan(usize),
    Counters,
    /// What is known of the network, unless that still has this version.
    Facts(u32),
    Policy(Policy),
    Focus(Vec<Identity>),
    /// Starts to make observations for an audit.
    Observe,
    /// Returns once all that other workers had sent is applied.
    Barrier,
}

/// Entries as they stand in one table, each with its cell.
pub(super) type Entries = Vec<(Record, Option<[u8; 8]>)>;

pub(super) enum Reply {
    Done,
    /// The changes go back, so that their sender frees them.
    Applied(Vec<Change>),
    Entries(Entries),
    /// A segment's records, and the next segment.
    Segment(Vec<Record>, Option<usize>),
    Counters(Box<Counters>),
    Facts(Option<(u32, Vec<Fact>)>),
}

/// The caller polls for the reply, so that the worker makes no system call to wake it.
pub(super) type ReplySlot = Arc<ArrayQueue<Reply>>;

pub(super) struct Mailbox {
    /// Short tasks, taken at once.
    pub urgent: ArrayQueue<(Task, ReplySlot)>,
    /// Scans and writes, taken in steps between bursts.
    pub bulk: ArrayQueue<(Task, ReplySlot)>,
    pub events: ArrayQueue<Event>,
    /// For an audit, if there is one, and how many found no room.
    pub observations: OnceLock<ArrayQueue<Observation>>,
    pub observations_dropped: AtomicU64,
    /// The stamp of the worker's last turn.
    pub heartbeat: CachePadded<AtomicU64>,
    /// During a stop: whether the worker has nothing left to do or to send.
    pub calm: AtomicBool,
}

impl Default for Mailbox {
    fn default() -> Self {
        Self {
            urgent: ArrayQueue::new(64),
            bulk: ArrayQueue::new(64),
            events: ArrayQueue::new(4096),
            observations: OnceLock::new(),
            observations_dropped: AtomicU64::default(),
            heartbeat: CachePadded::default(),
            calm: false.into(),
        }
    }
}
