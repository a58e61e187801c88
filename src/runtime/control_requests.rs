//! What a worker does for the control plane, in steps that are short beside a burst's worth of RX queue.

use super::handle::Inner;
use super::mailbox::{Mailbox, Reply, ReplySlot, Task};
use super::rings::Rings;
use crate::cache::{Change, Origin, Scan};
use crate::engine::{Counter, Engine, Frame, Gauge};
use crate::types::Stamp;
use std::sync::atomic::Ordering::Relaxed;

const CHANGES_PER_STEP: usize = 128;
/// A busy worker gives a scan one part in this many of its time, and writes one in two.
const SCAN_SHARE: Stamp = 25;

enum Job {
    /// The changes, and how many of them are done.
    Apply(Vec<Change>, usize, Origin),
    Scan(Scan),
}

#[derive(Default)]
pub(super) struct ControlRequests {
    urgent: Option<(Task, ReplySlot)>,
    bulk: Option<(Job, ReplySlot)>,
    next_step: Stamp,
}

impl ControlRequests {
    /// Called before the rings are read, so that a task comes after all that was sent before it.
    #[inline]
    pub fn collect(&mut self, mailbox: &Mailbox) {
        if self.urgent.is_none() && !mailbox.urgent.is_empty() {
            self.urgent = mailbox.urgent.pop();
        }
    }

    /// True if it did any work.
    #[inline]
    pub fn run<F: Frame>(
        &mut self,
        me: usize,
        inner: &Inner,
        engine: &mut Engine<F>,
        rings: &Rings<F>,
        busy: bool,
        now: Stamp,
    ) -> bool {
        let mailbox = &inner.mailboxes[me];
        if !engine.events().is_empty() {
            let dropped = engine
                .events()
                .drain(..)
                .filter_map(|event| mailbox.events.push(event).err())
                .count();
            engine.count(Counter::EventsDropped, dropped);
        }
        if let Some(made) = engine.made_observations().filter(|made| !made.is_empty())
            && let Some(queue) = mailbox.observations.get()
        {
            let dropped = made.drain(..).filter_map(|seen| queue.push(seen).err()).count();
            mailbox.observations_dropped.fetch_add(dropped as u64, Relaxed);
        }
        let mut worked = self.urgent.is_some() && self.run_urgent(engine, rings);
        if (!busy || now >= self.next_step)
            && (self.bulk.is_some() || !mailbox.bulk.is_empty())
            && !engine.is_congested()
        {
            let started = inner.clock.now();
            engine.set_time(started);
            let share = self.step(mailbox, engine, rings);
            self.next_step = started + share * (inner.clock.now() - started);
            worked = true;
        }
        worked
    }

    #[inline(never)]
    fn run_urgent<F: Frame>(&mut self, engine: &mut Engine<F>, rings: &Rings<F>) -> bool {
        let ready =
            self.urgent.take_if(|(task, _)| !matches!(task, Task::Barrier) || rings.send(engine));
        let Some((task, slot)) = ready else {
            return false;
        };
        let reply = match task {
            Task::Get(key) => Reply::Entries(engine.shard().entries(key)),
            Task::Counters => {
                let mut counters = Box::new(engine.counters());
                counters[Gauge::RingBacklog] = rings.backlog() as u64;
                Reply::Counters(counters)
            }
            Task::Facts(known) => Reply::Facts(engine.facts(known)),
            Task::Policy(policy) => {
                engine.set_policy(policy);
                Reply::Done
            }
            Task::Focus(focus) => {
                engine.set_focus(focus);
                Reply::Done
            }
            Task::Observe => {
                engine.observations().clear();
                Reply::Done
            }
            Task::Barrier | Task::Apply(..) | Task::Scan(_) => Reply::Done,
        };
        slot.force_push(reply);
        true
    }

    /// Gives the share of the time that this kind of job may have.
    #[inline(never)]
    fn step<F: Frame>(
        &mut self,
        mailbox: &Mailbox,
        engine: &mut Engine<F>,
        rings: &Rings<F>,
    ) -> Stamp {
        let next = || match mailbox.bulk.pop()? {
            (Task::Apply(changes, origin), slot) => Some((Job::Apply(changes, 0, origin), slot)),
            (Task::Scan(segment), slot) => {
                Some((Job::Scan(engine.shard().begin_scan(segment)), slot))
            }
            _ => None,
        };
        let Some((mut job, slot)) = self.bulk.take().or_else(next) else {
            return 1;
        };
        let (done, share) = match &mut job {
            Job::Apply(changes, done, origin) => {
                let end = changes.len().min(*done + CHANGES_PER_STEP);
                engine.apply_all(&changes[std::mem::replace(done, end)..end], *origin);
                (rings.send(engine) && end == changes.len(), 2)
            }
            Job::Scan(scan) => (engine.shard().continue_scan(scan), SCAN_SHARE),
        };
        match job {
            Job::Scan(scan) if done => {
                drop(slot.force_push(Reply::Segment(scan.records, scan.next)))
            }
            Job::Apply(changes, ..) if done => drop(slot.force_push(Reply::Applied(changes))),
            job => self.bulk = Some((job, slot)),
        }
        share
    }
}
