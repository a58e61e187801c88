//! A worker's loop: receive a burst, run the engine, send, and between bursts serve the control plane.

use super::control_requests::ControlRequests;
use super::handle::Inner;
use super::rings::Rings;
use crate::engine::{Counter, Counters, Detail, Engine, Frame, Output, Side};
use crate::types::Stamp;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

pub const BURST: usize = 128;
/// The most frames that wait for a full TX queue before receiving pauses.
pub const TX_BACKLOG: usize = 4 * BURST;
/// The most turns for which lookups wait for more of their kind.
const MOST_GATHERED: u8 = 2;
/// How long a TX queue may take nothing before its frames are dropped.
const TX_PATIENCE: Stamp = 100_000_000;
/// How long a stop waits for frames and changes that are under way.
/// For so many milliseconds in all, a stop waits for room in the journal.
const SAVING_WAITS: u32 = 60_000;
const STOP_PATIENCE: Stamp = 1_000_000_000;

/// A worker's queues on the RAN port, number 0, and on the core port, number 1.
pub trait Ports {
    type Frame: Frame;

    /// Appends up to [`BURST`] frames.
    fn receive(&mut self, port: usize, frames: &mut Vec<Self::Frame>);

    /// Called on every turn, before sending, with all that is to leave each port. The frames from
    /// `first` on are new since the last turn.
    #[inline(always)]
    fn prepare(&mut self, _now: Stamp, _frames: [&mut Vec<Self::Frame>; 2], _first: [usize; 2]) {}

    /// Takes what it can from the front.
    fn send(&mut self, port: usize, frames: &mut Vec<Self::Frame>);

    fn free(&mut self, frames: &mut Vec<Self::Frame>) {
        frames.clear();
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Habits {
    pub inline: bool,
    /// How long to sleep after a turn without work; zero never sleeps.
    pub idle_sleep: Duration,
    /// How long receiving pauses for a worker that is behind. A NIC would drop frames meanwhile, so
    /// it is zero there, and changes are shed instead.
    pub ring_patience: Stamp,
}

pub(super) struct Worker<P: Ports> {
    me: usize,
    inner: Arc<Inner>,
    engine: Engine<P::Frame>,
    rings: Rings<P::Frame>,
    requests: ControlRequests,
    ports: P,
    habits: Habits,
    bursts: [Vec<P::Frame>; 2],
    out: Output<P::Frame>,
    /// The frames that each TX queue refused on the last turn.
    unsent: [usize; 2],
    /// Since when each TX queue has taken nothing, and the rings have been congested.
    blocked_since: [Option<Stamp>; 2],
    congested_since: Option<Stamp>,
    /// The turns for which lookups have been kept back.
    gathered: u8,
    now: Stamp,
}

impl<P: Ports> Worker<P> {
    pub fn new(
        me: usize,
        inner: Arc<Inner>,
        engine: Engine<P::Frame>,
        rings: Rings<P::Frame>,
        (ports, pool): (P, <P::Frame as Frame>::Pool),
        habits: Habits,
    ) -> Self {
        let bursts = [(); 2].map(|()| Vec::with_capacity(BURST));
        Self {
            me,
            inner,
            engine,
            rings,
            requests: ControlRequests::default(),
            ports,
            habits,
            bursts,
            out: Output::new(pool),
            unsent: [0; 2],
            blocked_since: [None; 2],
            congested_since: None,
            gathered: 0,
            now: 0,
        }
    }

    /// Runs until the appliance stops, and gives the engine's last counters.
    pub fn run(mut self) -> Counters {
        while !self.inner.stopping.load(Relaxed) {
            if !self.turn(true) && !self.habits.idle_sleep.is_zero() {
                std::thread::sleep(self.habits.idle_sleep);
            }
        }
        let deadline = self.inner.clock.now() + STOP_PATIENCE;
        let mut calm_turns = 0;
        while calm_turns < 3 && self.now < deadline {
            let calm = !self.turn(false)
                && self.rings.all_returned()
                && !self.engine.holds_frames()
                && self.out.to_ran.is_empty()
                && self.out.to_core.is_empty();
            self.inner.mailboxes[self.me].calm.store(calm, Release);
            calm_turns = if self.inner.mailboxes.iter().all(|mailbox| mailbox.calm.load(Acquire)) {
                calm_turns + 1
            } else {
                0
            };
            std::thread::sleep(Duration::from_micros(100));
        }
        self.engine.release_frames(&mut self.out);
        self.transmit();
        self.engine.count(Counter::TxDropped, self.out.to_ran.len() + self.out.to_core.len());
        self.inner.mailboxes[self.me].calm.store(true, Release);
        let mut waits = 0..SAVING_WAITS;
        self.engine.shard().save_tracking(|| {
            std::thread::sleep(Duration::from_millis(1));
            waits.next().is_some()
        });
        self.engine.counters()
    }

    /// False if there was nothing to do.
    #[inline]
    fn turn(&mut self, receiving: bool) -> bool {
        let mailbox = &self.inner.mailboxes[self.me];
        self.requests.collect(mailbox);
        let paused =
            self.congested_since.is_some_and(|since| self.now < since + self.habits.ring_patience);
        let backlog =
            [self.out.to_ran.len(), self.out.to_core.len()].map(|frames| frames >= TX_BACKLOG);
        // A frame from the RAN may leave by either port.
        for (port, held_up) in [(0, backlog[0] || backlog[1]), (1, backlog[0])] {
            if receiving && !paused && !held_up {
                self.ports.receive(port, &mut self.bursts[port]);
            }
        }
        let received = self.bursts.each_ref().map(Vec::len);
        let posted = self.rings.collect();
        self.now = self.inner.clock.now();
        mailbox.heartbeat.store(self.now, Relaxed);

        let engine = &mut self.engine;
        engine.set_time(self.now);
        engine.set_detail(
            [Detail::Off, Detail::Events, Detail::Trace]
                [usize::from(self.inner.detail.load(Relaxed)).min(2)],
        );
        engine.set_shedding(self.inner.shedding.load(Relaxed));
        if posted {
            self.rings.deliver(engine, &mut self.out);
        }
        for (burst, side) in self
            .bursts
            .iter_mut()
            .zip([Side::Ran, Side::Core])
            .filter(|(burst, _)| !burst.is_empty())
        {
            engine.receive(
                if self.habits.inline { side } else { Side::Unknown },
                burst,
                &mut self.out,
            );
        }
        engine.finish(received[0] == BURST, &mut self.out);
        // Each batch moves several cache lines between cores, so a busy worker sends fewer and fuller ones.
        let gathers =
            received[0] == BURST && self.gathered < MOST_GATHERED && engine.has_only_few_lookups();
        self.gathered = if gathers { self.gathered + 1 } else { 0 };
        let all_sent = gathers || self.rings.send(engine);
        let congested = (!all_sent || engine.holds_frames()) && engine.is_congested();
        self.congested_since = congested.then(|| self.congested_since.unwrap_or(self.now));

        let busy = posted || received != [0, 0];
        engine.count(Counter::RanReceived, received[0]);
        engine.count(Counter::CoreReceived, received[1]);
        engine.count(Counter::Polls, 1);
        engine.count(Counter::IdlePolls, usize::from(!busy));
        self.transmit();
        self.requests.run(self.me, &self.inner, &mut self.engine, &self.rings, busy, self.now)
            || busy
    }

    #[inline]
    fn transmit(&mut self) {
        let Output { to_ran, to_core, spent, .. } = &mut self.out;
        self.ports.prepare(self.now, [to_ran, to_core], self.unsent);
        for (port, frames, counter) in
            [(0, to_ran, Counter::RanSent), (1, to_core, Counter::CoreSent)]
        {
            let waiting = frames.len();
            if waiting == 0 {
                continue;
            } else if !self.habits.inline {
                self.ports.free(frames);
                continue;
            }
            self.ports.send(port, frames);
            self.engine.count(counter, waiting - frames.len());
            let since = &mut self.blocked_since[port];
            *since = (frames.len() == waiting).then(|| since.unwrap_or(self.now));
            if since.is_some_and(|since| self.now > since + TX_PATIENCE) {
                self.engine.count(Counter::TxDropped, frames.len());
                self.ports.free(frames);
            }
            self.unsent[port] = frames.len();
        }
        if !spent.is_empty() {
            self.ports.free(spent);
        }
    }
}
