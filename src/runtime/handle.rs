//! The control plane's way to the workers. Every call goes through a ring, and may block its caller.

use super::clock::Clock;
use super::mailbox::{Entries, Mailbox, Reply, ReplySlot, Task};
use crate::cache::{Change, Origin, Record, Seed, Store, Trust};
use crate::config::Policy;
use crate::engine::{BackedOff, Counters, Detail, Event, Fact, Observation, RadioNodes};
use crate::router::RouterStatus;
use crate::types::{Identity, Key, Node, System};
use crossbeam_queue::ArrayQueue;
use std::sync::atomic::{
    AtomicBool, AtomicU8,
    Ordering::{Acquire, Relaxed, Release},
};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

/// The workers have ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the appliance is stopping")]
pub struct Stopped;

/// A record with what only its temporary identity's entry knows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subscriber {
    /// It has `UNCONFIRMED` set if it is in doubt for any reason.
    pub record: Record,
    /// Gb only: the last Cell Identifier (TS 48.018 11.3.9), a routeing area and a cell.
    pub cell: Option<[u8; 8]>,
}

/// A place in a scan. It is good until the process ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub worker: usize,
    pub segment: usize,
}

/// A port's state, as of the last tenth of a second.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct PortStatus {
    /// `ran` or `core`.
    pub side: &'static str,
    pub link_up: bool,
    pub received_frames: u64,
    pub received_octets: u64,
    pub sent_frames: u64,
    pub sent_octets: u64,
    /// Dropped by the port because its RX queue was full or the pool empty.
    pub missed_frames: u64,
    /// Dropped by the port because they were too long.
    pub oversized_frames: u64,
    pub errors: u64,
}

/// The ports and their pools.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Hardware {
    pub ports: Vec<PortStatus>,
    #[serde(skip)]
    pub router: Option<RouterStatus>,
    pub mbufs: u64,
    pub mbufs_in_use: u64,
}

pub(super) struct Inner {
    pub mailboxes: Box<[Mailbox]>,
    pub store: Arc<Store>,
    pub trust: Arc<Trust>,
    pub radio_nodes: Arc<RadioNodes>,
    pub seed: Seed,
    pub clock: Clock,
    pub detail: AtomicU8,
    pub shedding: AtomicBool,
    pub stopping: AtomicBool,
    pub stopped: AtomicBool,
    pub policy: Mutex<Policy>,
    pub hardware: Mutex<Hardware>,
}

#[derive(Clone)]
pub struct Handle(pub(super) Arc<Inner>);

impl Handle {
    pub fn workers(&self) -> usize {
        self.0.mailboxes.len()
    }

    /// Makes the blobs for [`Change`]s, and tells how much is stored.
    pub fn store(&self) -> &Store {
        &self.0.store
    }

    pub fn trust(&self) -> &Trust {
        &self.0.trust
    }

    pub fn clock(&self) -> Clock {
        self.0.clock
    }

    pub fn hardware(&self) -> Hardware {
        self.0.hardware.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The radio nodes that are sent less than others just now.
    pub fn backed_off(&self) -> Vec<BackedOff> {
        self.0.radio_nodes.backed_off(self.0.clock.now())
    }

    /// What the wire has shown of the network, and its version; none if that is still `known`.
    pub fn facts(&self, known: u32) -> Result<Option<(u32, Vec<Fact>)>, Stopped> {
        match self.wait(&self.send(0, Task::Facts(known))?)? {
            Reply::Facts(facts) => Ok(facts),
            _ => Err(Stopped),
        }
    }

    /// The records that an identity names: an IMSI's on each system, or a temporary identity's at each node.
    pub fn get(&self, identity: Identity) -> Result<Vec<Subscriber>, Stopped> {
        let mut found = Vec::new();
        if let Identity::Imsi(imsi) = identity {
            for system in System::ALL {
                for (record, _) in self.entries(Key::imsi(system, imsi))? {
                    let copies = match record.link.filter(|_| system == System::Gprs) {
                        Some(link) => self.entries(link)?,
                        None => Vec::new(),
                    };
                    let copy = copies
                        .iter()
                        .find(|(copy, _)| (copy.key, copy.link) == (record.key, record.link));
                    found.push(Subscriber { cell: copy.and_then(|(_, cell)| *cell), record });
                }
            }
        } else if let Some(key) = Key::of_temporary(identity, Node::ANY) {
            for (copy, cell) in self.entries(key)? {
                let master = if copy.key.is_imsi() { self.entries(copy.key)?.pop() } else { None };
                let master =
                    master.map(|(record, _)| record).filter(|record| record.link == copy.link);
                found.push(Subscriber { record: master.unwrap_or(copy), cell });
            }
        }
        Ok(found)
    }

    /// Applies changes, each key's in order. When it returns they are journalled, and the wire sees them.
    ///
    /// A few thousand at a time are efficient. Several threads may call it at once.
    pub fn apply(&self, changes: Vec<Change>, origin: Origin) -> Result<(), Stopped> {
        self.apply_and_return(changes, origin).map(drop)
    }

    /// As [`Self::apply`], but gives each worker's changes back, for another thread to free.
    pub fn apply_and_return(
        &self,
        changes: Vec<Change>,
        origin: Origin,
    ) -> Result<Vec<Vec<Change>>, Stopped> {
        let mut by_worker = vec![Vec::new(); self.workers()];
        if let [only] = &mut by_worker[..] {
            *only = changes;
        } else {
            changes.into_iter().for_each(|change| by_worker[self.owner(change.key())].push(change));
        }
        let tasks = by_worker.into_iter().enumerate().filter(|(_, changes)| !changes.is_empty());
        let slots: Vec<_> = tasks
            .map(|(worker, changes)| self.send(worker, Task::Apply(changes, origin)))
            .collect::<Result<_, _>>()?;
        let applied = |slot| match self.wait(slot)? {
            Reply::Applied(changes) => Ok(changes),
            _ => Err(Stopped),
        };
        let spent = slots.iter().map(applied).collect::<Result<_, _>>()?;
        // A change finds its record by way of other workers, and from there reaches at most three more entries.
        (0..if self.workers() > 1 { 5 } else { 0 })
            .try_for_each(|_| self.ask_all(|| Task::Barrier).map(drop))?;
        Ok(spent)
    }

    /// Up to 7,168 records, perhaps none, and where to go on. A record that exists throughout a scan
    /// is given exactly once. Records in doubt have `UNCONFIRMED` set; some have an empty profile.
    ///
    /// A busy worker gives a scan a twenty-fifth of its time.
    pub fn scan(&self, cursor: Cursor) -> Result<(Vec<Record>, Option<Cursor>), Stopped> {
        let (records, next) = self.scan_as_stored(cursor)?;
        Ok((records.into_iter().filter_map(Record::named).collect(), next))
    }

    /// As [`Self::scan`], but with the anonymous keys of records that have no lasting identity.
    pub fn scan_as_stored(
        &self,
        Cursor { worker, segment }: Cursor,
    ) -> Result<(Vec<Record>, Option<Cursor>), Stopped> {
        if worker >= self.workers() {
            return Ok((Vec::new(), None));
        }
        let Reply::Segment(records, next) = self.wait(&self.send(worker, Task::Scan(segment))?)?
        else {
            return Err(Stopped);
        };
        let next =
            Cursor { worker: worker + usize::from(next.is_none()), segment: next.unwrap_or(0) };
        Ok((records, (next.worker < self.workers()).then_some(next)))
    }

    /// Each worker's counters.
    pub fn counters(&self) -> Result<Vec<Counters>, Stopped> {
        let counters = |reply| {
            if let Reply::Counters(counters) = reply { Ok(*counters) } else { Err(Stopped) }
        };
        self.ask_all(|| Task::Counters)?.into_iter().map(counters).collect()
    }

    /// The policy in force, which a reload may have changed.
    pub fn policy(&self) -> Policy {
        self.0.policy.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Has the workers report only the events of these subscribers, or with none those of all.
    pub fn set_focus(&self, focus: &[Identity]) -> Result<(), Stopped> {
        self.ask_all(|| Task::Focus(focus.to_vec())).map(drop)
    }

    pub fn set_policy(&self, policy: &Policy) -> Result<(), Stopped> {
        *self.0.policy.lock().unwrap_or_else(PoisonError::into_inner) = policy.clone();
        self.ask_all(|| Task::Policy(policy.clone())).map(drop)
    }

    /// Sets how much the workers report, and returns once they do. Anything but `Off` slows them.
    pub fn set_detail(&self, detail: Detail) -> Result<(), Stopped> {
        self.0.detail.store(detail as u8, Relaxed);
        self.ask_all(|| Task::Barrier).map(drop)
    }

    /// Takes the waiting events, each worker's in order. A worker keeps 4,096 and counts the rest as dropped.
    pub fn take_events(&self, out: &mut Vec<Event>) {
        for mailbox in &self.0.mailboxes {
            out.extend(std::iter::from_fn(|| mailbox.events.pop()).take(mailbox.events.capacity()));
        }
    }

    /// Has the workers make observations from now on. Each keeps 16,384, and counts the rest as dropped.
    pub fn start_observing(&self) -> Result<(), Stopped> {
        for mailbox in &self.0.mailboxes {
            mailbox.observations.get_or_init(|| ArrayQueue::new(16_384));
        }
        self.ask_all(|| Task::Observe).map(drop)
    }

    /// Takes the waiting observations, each worker's in order.
    pub fn take_observations(&self) -> impl Iterator<Item = Observation> {
        let queues = self.0.mailboxes.iter().filter_map(|mailbox| mailbox.observations.get());
        queues.flat_map(|queue| std::iter::from_fn(|| queue.pop()).take(queue.capacity()))
    }

    pub fn observations_dropped(&self) -> u64 {
        self.0.mailboxes.iter().map(|mailbox| mailbox.observations_dropped.load(Relaxed)).sum()
    }

    pub fn is_stopped(&self) -> bool {
        self.0.stopped.load(Acquire)
    }

    pub(super) fn mark_stopped(&self) {
        self.0.stopped.store(true, Release);
    }

    fn owner(&self, key: Key) -> usize {
        self.0.seed.of_key(key).owner(self.workers())
    }

    fn entries(&self, key: Key) -> Result<Entries, Stopped> {
        // Any worker's record may hold an S-TMSI.
        let replies = if key.is_temporary() && !key.is_tlli() {
            self.ask_all(|| Task::Get(key))?
        } else {
            vec![self.wait(&self.send(self.owner(key), Task::Get(key))?)?]
        };
        Ok(replies
            .into_iter()
            .flat_map(
                |reply| if let Reply::Entries(entries) = reply { entries } else { Vec::new() },
            )
            .collect())
    }

    fn ask_all(&self, task: impl Fn() -> Task) -> Result<Vec<Reply>, Stopped> {
        let slots: Vec<_> = (0..self.workers())
            .map(|worker| self.send(worker, task()))
            .collect::<Result<_, _>>()?;
        slots.iter().map(|slot| self.wait(slot)).collect()
    }

    fn send(&self, worker: usize, task: Task) -> Result<ReplySlot, Stopped> {
        let mailbox = &self.0.mailboxes[worker];
        let ring = if matches!(task, Task::Apply(..) | Task::Scan(_)) {
            &mailbox.bulk
        } else {
            &mailbox.urgent
        };
        let slot = Arc::new(ArrayQueue::new(1));
        let mut item = Some((task, slot.clone()));
        self.poll(|| {
            item = ring.push(item.take()?).err();
            item.is_none().then_some(())
        })?;
        Ok(slot)
    }

    fn wait(&self, slot: &ReplySlot) -> Result<Reply, Stopped> {
        self.poll(|| slot.pop())
    }

    fn poll<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> Result<T, Stopped> {
        let mut pause = 10;
        loop {
            let stopped = self.is_stopped();
            match attempt() {
                Some(value) => return Ok(value),
                None if stopped => return Err(Stopped),
                None => std::thread::sleep(Duration::from_micros(pause)),
            }
            pause = (pause + pause / 4).min(1000);
        }
    }
}
