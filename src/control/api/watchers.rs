//! Streams the workers' events to those who watch. While nobody does, the workers make none.

use super::focus::Focus;
use super::reply::{self, JSON_LINES, Piece, Problem, Reply};
use super::values::Time;
use crate::engine::{Counter, Detail, Event, Outcome};
use crate::runtime::{Handle, Stopped};
use crate::types::Identity;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use tokio::sync::mpsc::Sender;

const MOST_WATCHERS: usize = 16;
/// The octets that may wait for one watcher, beside those on their way. Beyond, its events are lost.
const BACKLOG: usize = 1 << 20;
const TICK: Duration = Duration::from_millis(5);
/// How often the workers are asked how many events they dropped.
const SLOW_TICK: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Watchers {
    handle: Handle,
    hub: Arc<Mutex<Hub>>,
}

#[derive(Default)]
struct Hub {
    watchers: Vec<Watcher>,
    pumping: bool,
    detail: Detail,
    /// Whose events the workers report; everybody's if empty.
    focus: Vec<Identity>,
    /// What the workers had dropped when they were last asked, and when that was.
    dropped: u64,
    asked: Option<Instant>,
}

struct Watcher {
    sender: Sender<Piece>,
    detail: Detail,
    focus: Option<Focus>,
    frames: Option<Frames>,
    lines: Vec<u8>,
    lost: u64,
}

/// The frames that a watcher asked for.
struct Frames {
    wanted: usize,
    seen: HashSet<(usize, u64)>,
    /// Set a tick after the last frame's first event, so that its other events are not cut off.
    complete: bool,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(rename = "EventLine")]
pub enum Line<'a> {
    Event {
        time: Time,
        worker: usize,
        #[serde(flatten)]
        event: &'a Event,
    },
    /// Events came faster than they were taken. Under a filter, they may be others'.
    Loss {
        #[schemars(extend("const" = "lost"))]
        event: &'static str,
        count: u64,
    },
}

impl Watchers {
    pub fn new(handle: &Handle) -> Self {
        Self { handle: handle.clone(), hub: Arc::default() }
    }

    fn hub(&self) -> MutexGuard<'_, Hub> {
        self.hub.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count(&self) -> usize {
        self.hub().watchers.len()
    }

    /// The workers report from before the reply's head is sent.
    pub fn add(
        &self,
        detail: Detail,
        subscriber: Option<Identity>,
        frames: Option<usize>,
    ) -> Result<Reply, Problem> {
        let (sender, reply) = reply::streamed(JSON_LINES);
        let mut watcher = Watcher {
            sender,
            detail,
            focus: subscriber.map(Focus::new),
            frames: frames.map(|wanted| Frames { wanted, seen: HashSet::new(), complete: false }),
            lines: Vec::new(),
            lost: 0,
        };
        if let Some(focus) = &mut watcher.focus {
            focus.refresh(&self.handle)?;
        }
        let mut hub = self.hub();
        // What happened before now is not for this watcher.
        hub.asked = None;
        hub.deliver(&self.handle)?;
        if hub.watchers.len() == MOST_WATCHERS {
            return Err(Problem::unavailable(
                "busy",
                format!("{MOST_WATCHERS} clients are watching already"),
            ));
        }
        if !hub.pumping {
            let watchers = self.clone();
            let thread = std::thread::Builder::new()
                .name("api-events".into())
                .spawn(move || watchers.pump());
            thread.map_err(Problem::internal)?;
            hub.pumping = true;
        }
        hub.watchers.push(watcher);
        hub.adjust(&self.handle)?;
        Ok(reply)
    }

    fn pump(self) {
        loop {
            std::thread::sleep(TICK);
            let mut hub = self.hub();
            if hub.deliver(&self.handle).is_err() || hub.watchers.is_empty() {
                hub.watchers.clear();
                hub.pumping = false;
                return;
            }
        }
    }
}

impl Hub {
    /// Hands the waiting events out, and parts with the watchers that are done or gone.
    fn deliver(&mut self, handle: &Handle) -> Result<(), Stopped> {
        let mut events = Vec::new();
        handle.take_events(&mut events);
        events.sort_by_key(|event| event.stamp);
        let due = self.asked.is_none_or(|asked| asked.elapsed() >= SLOW_TICK);
        let mut dropped = 0;
        if due {
            let total: u64 =
                handle.counters()?.iter().map(|counters| counters[Counter::EventsDropped]).sum();
            dropped = total.saturating_sub(std::mem::replace(&mut self.dropped, total));
            self.asked = Some(Instant::now());
        }
        for watcher in &mut self.watchers {
            if let Some(focus) = &mut watcher.focus {
                focus.refresh(handle)?;
            }
            watcher.take(&events, dropped);
        }
        self.watchers.retain_mut(Watcher::send);
        self.adjust(handle)
    }

    /// Has the workers report no more than is wanted, so that others' events cannot crowd one subscriber's out.
    fn adjust(&mut self, handle: &Handle) -> Result<(), Stopped> {
        let followed: Option<Vec<_>> =
            self.watchers.iter().map(|watcher| watcher.focus.as_ref()).collect();
        let mut focus: Vec<_> =
            followed.into_iter().flatten().flat_map(Focus::identities).collect();
        focus.sort();
        if focus != self.focus && !self.watchers.is_empty() {
            handle.set_focus(&focus)?;
            self.focus = focus;
        }
        let wanted =
            self.watchers.iter().map(|watcher| watcher.detail).max().unwrap_or(Detail::Off);
        if std::mem::replace(&mut self.detail, wanted) != wanted {
            handle.set_detail(wanted)?;
        }
        Ok(())
    }
}

impl Watcher {
    fn take(&mut self, events: &[Event], dropped: u64) {
        if self.frames.as_ref().is_some_and(|frames| frames.complete) {
            return;
        }
        let was_full = self.frames.as_ref().is_some_and(Frames::is_full);
        self.lost += if was_full { 0 } else { dropped };
        self.report_losses();
        for event in events {
            let wanted = self.focus.as_mut().is_none_or(|focus| focus.admits(event))
                && (self.detail == Detail::Trace || event.event != Outcome::Forwarded)
                && self.frames.as_mut().is_none_or(|frames| frames.admits(event));
            if wanted && self.lines.len() >= BACKLOG {
                self.lost += 1;
            } else if wanted {
                let (time, worker) = (Time(event.stamp), event.worker);
                self.push(&Line::Event { time, worker, event });
            }
        }
        if let Some(frames) = &mut self.frames {
            frames.complete = was_full;
        }
    }

    fn push(&mut self, line: &Line) {
        if serde_json::to_writer(&mut self.lines, line).is_ok() {
            self.lines.push(b'\n');
        }
    }

    fn report_losses(&mut self) {
        if self.lost > 0 && self.lines.len() < BACKLOG {
            let count = std::mem::take(&mut self.lost);
            self.push(&Line::Loss { event: "lost", count });
        }
    }

    /// Sends what the client has room for, and tells whether there is more to come.
    fn send(&mut self) -> bool {
        self.report_losses();
        let complete = self.frames.as_ref().is_some_and(|frames| frames.complete);
        if let Ok(room) = self.sender.try_reserve() {
            if !self.lines.is_empty() {
                room.send(Piece::Octets(std::mem::take(&mut self.lines).into()));
            } else if complete {
                room.send(Piece::End);
                return false;
            }
        }
        !self.sender.is_closed()
    }
}

impl Frames {
    fn is_full(&self) -> bool {
        self.seen.len() == self.wanted
    }

    fn admits(&mut self, event: &Event) -> bool {
        let frame = (event.worker, event.frame);
        if self.is_full() {
            return self.seen.contains(&frame);
        }
        if event.frame != 0 {
            self.seen.insert(frame);
        }
        true
    }
}
