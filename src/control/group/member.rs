//! This appliance as a member of the group: one thread that publishes, follows and recovers.

use super::backlog::Backlog;
use super::capabilities::Capabilities;
use super::follow::Follower;
use super::layout::{Beat, Layout};
use super::membership::{Loss, Membership, Scan, Settings};
use super::memo::Memo;
use super::note::{Note, Subject};
use super::offer;
use super::publish::Batch;
use super::watch::Shared;
use crate::cache::{Origin, Record};
use crate::control::Board;
use crate::runtime::Handle;
use crate::types::{SECOND, Stamp};
use anyhow::Result;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// The notes that are published at a time.
const BATCH: usize = 4096;
/// The pause when there is nothing to do, and when there was little.
const PAUSES: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(1));
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// How often Redis is asked for its eviction policy, which can change while it runs.
const POLICY_PERIOD: Duration = Duration::from_secs(3);
/// How long a stopping member goes on publishing.
const FAREWELL: Duration = Duration::from_secs(3);
/// For how many windows a published note is kept.
const KEPT_WINDOWS: u64 = 10;

pub struct Member {
    membership: Membership,
    handle: Handle,
    board: Board,
    shared: Arc<Shared>,
    backlog: Backlog,
    capabilities: Capabilities,
    follower: Follower,
    next_beat: Instant,
    next_policy_check: Instant,
}

impl Member {
    pub fn new(
        settings: Settings,
        (handle, board, shared): (Handle, Board, Arc<Shared>),
        mut backlog: Backlog,
    ) -> Self {
        backlog.start(handle.clock().started());
        Self {
            capabilities: Capabilities::new(settings.record_ttl),
            membership: Membership::new(settings, handle.clone()),
            follower: Follower::default(),
            next_beat: Instant::now(),
            next_policy_check: Instant::now(),
            handle,
            board,
            shared,
            backlog,
        }
    }

    pub fn run(mut self) {
        let (mut layout, mut stop_by) = (None, None);
        loop {
            let stopping = self.shared.is_stopping();
            if stopping {
                stop_by.get_or_insert_with(|| Instant::now() + FAREWELL);
            }
            self.collect();
            let last = stop_by.is_some_and(|time| self.backlog.len() == 0 || Instant::now() > time);
            let outcome = self.turn(&mut layout, last);
            self.membership.status.failure = outcome.as_ref().err().map(ToString::to_string);
            if outcome.is_err() {
                layout = None;
                self.fall_back();
            }
            let last = last || (stopping && outcome.is_err());
            self.report(last);
            if last {
                return;
            }
            sleep(outcome.unwrap_or(RECONNECT_PAUSE));
        }
    }

    /// Gives the pause before the next.
    fn turn(&mut self, layout: &mut Option<Layout>, last: bool) -> Result<Duration> {
        let reconnected = layout.is_none();
        let layout = match layout {
            Some(layout) => layout,
            None => layout.insert(self.connect()?),
        };
        if Instant::now() >= self.next_policy_check {
            self.check_policy(layout)?;
        }
        let due = last || Instant::now() >= self.next_beat;
        if due {
            self.next_beat = Instant::now() + self.membership.window() / 10;
            self.membership.tick(layout, false)?;
        }
        let polled = self.membership.clock.now();
        let metas = self.membership.review(
            layout,
            &mut self.backlog,
            &mut self.capabilities,
            &mut self.follower,
        )?;
        // A migrating slot refuses new keys. Peers must see this member as behind, not as dead.
        if reconnected {
            self.beat(layout, false)?;
        }
        let notes = self.backlog.take(BATCH, self.now());
        let batch = offer::batch(&self.membership, &mut self.capabilities, &notes, layout, false)?;
        self.publish(&batch, layout)?;
        if due {
            self.beat(layout, last)?;
        }
        let loaded =
            self.board.waiting().iter().all(|(part, _)| *part != crate::control::state::PART);
        let mut busy = !notes.is_empty();
        if loaded && !self.handle.is_stopped() {
            busy |= self.scan_on(layout)?;
            if self.membership.scan.is_none() {
                let peers = &self.membership.peers;
                self.follower.aim(&metas, |meta| peers.published(meta).min(polled));
            }
            busy |= self.follow(layout)?;
        }
        let kept = KEPT_WINDOWS * self.membership.window().as_nanos() as u64;
        self.backlog.sent.release(self.now().saturating_sub(kept));
        self.capabilities.trim(self.handle.store());
        Ok(match busy {
            _ if self.backlog.len() >= BATCH => Duration::ZERO,
            true => PAUSES.1,
            false => PAUSES.0,
        })
    }

    fn connect(&mut self) -> Result<Layout> {
        let mut layout =
            Layout::connect(&self.membership.settings.group, self.membership.settings.record_ttl)?;
        // Nothing is written to a layout that this release does not know.
        layout.metas()?;
        self.check_policy(&mut layout)?;
        self.membership.peers.wait_anew();
        self.next_beat = Instant::now();
        Ok(layout)
    }

    fn check_policy(&mut self, layout: &mut Layout) -> Result<()> {
        let risk = "Redis evicts keys when it is full, and may lose a deletion; \
            set its maxmemory-policy to noeviction";
        let risk = layout.evicts()?.then(|| risk.to_owned());
        self.board.set_alarm("group_eviction", risk);
        self.next_policy_check = Instant::now() + POLICY_PERIOD;
        Ok(())
    }

    /// The connection has failed, and Redis may lack the last changes.
    fn fall_back(&mut self) {
        self.backlog.resend();
        self.capabilities.clear();
        let store = self.handle.store();
        if store.octets() > store.budget() / 8 * 7 {
            self.backlog.abandon();
        }
    }

    fn beat(&mut self, layout: &mut Layout, last: bool) -> Result<()> {
        let published = self.membership.clock.of(self.backlog.published());
        let beat = Beat {
            at: self.membership.clock.now(),
            published: (!last || self.backlog.len() > 0).then_some(published),
            kept_since: self.membership.kept_since,
        };
        layout.beat(self.membership.id, beat)?;
        (self.membership.memo.member, self.membership.memo.beat) = (self.membership.id, beat.at);
        Ok(())
    }

    fn collect(&mut self) {
        let now = self.now();
        self.backlog.collect(now, |note| self.follower.notice(note));
    }

    fn publish(&mut self, batch: &Batch, layout: &mut Layout) -> Result<()> {
        if self.membership.loss == Loss::Seen && !batch.offers.is_empty() {
            self.membership.loss = Loss::Refilling;
        }
        let stale = batch.publish(layout, self.membership.id, self.membership.generation)?;
        self.follower.mark_stale(stale);
        self.membership.status.published += (batch.offers.len() + batch.forgets.len()) as u64;
        Ok(())
    }

    /// Offers the next part of the cache, if a scan is under way.
    fn scan_on(&mut self, layout: &mut Layout) -> Result<bool> {
        let Some(scan) = self.membership.scan.filter(|_| !self.follower.has_stale()) else {
            return Ok(false);
        };
        let Ok((records, next)) = self.handle.scan_as_stored(scan.cursor) else {
            return Ok(false);
        };
        let note = |Record { key, link, device, stamp, profile, .. }| Note {
            subject: Subject::Record(key),
            stamp,
            link,
            device,
            profile: Some(profile),
            taught: 0,
            linked: 0,
            marked: 0,
        };
        // A write that waits says more about its record than the scan can.
        self.collect();
        let records = records
            .into_iter()
            .filter(|record| !record.key.is_anonymous() && !self.backlog.has_write(record.key));
        let notes: Vec<_> = records.map(note).collect();
        let batch = offer::batch(&self.membership, &mut self.capabilities, &notes, layout, true)?;
        self.publish(&batch, layout)?;
        self.membership.scan = next.map(|cursor| Scan { cursor, ..scan });
        Ok(true)
    }

    fn follow(&mut self, layout: &mut Layout) -> Result<bool> {
        let page = self.follower.read(layout, &self.backlog, self.membership.id)?;
        let busy = !page.is_empty();
        self.capabilities.fetch(layout, self.handle.store(), page.digests())?;
        self.membership.adopt(page.generation());
        let now = self.now();
        self.collect();
        // A lost change may be newer than the page, and only a scan can tell.
        if self.backlog.lost_since().is_some() {
            return Ok(true);
        }
        for (key, row) in page.rows().filter(|(_, row)| row.writer != self.membership.id) {
            let [taught, linked] =
                [row.taught_from, row.linked_at].map(|time| self.membership.clock.stamp(time));
            self.backlog.sent.supersede(key, taught, linked);
        }
        let moment = (now, self.membership.generation);
        let changes = self.follower.changes(page, &self.backlog, &self.capabilities, moment);
        if changes.is_empty() || self.handle.apply(changes, Origin::Peer).is_ok() {
            self.follower.advance();
        }
        let (mut horizon, window) =
            (self.follower.horizon(), self.membership.window().as_nanos() as u64);
        if self.follower.deferred >= self.backlog.published() {
            horizon = horizon.min(self.membership.clock.of(self.backlog.published()));
        }
        if self.membership.scan.is_none() && !self.follower.has_stale() {
            self.membership.memo.caught_up = self.membership.memo.caught_up.max(horizon);
            self.membership.status.horizon =
                Some(self.membership.clock.stamp(horizon)).filter(|_| horizon > 0);
            if horizon + window > self.membership.clock.now() {
                (self.membership.loss, self.membership.first_generation) = (Loss::None, 0);
            }
        }
        Ok(busy)
    }

    fn report(&mut self, last: bool) {
        let unsent_since = self.membership.scan.and_then(|scan| scan.unsent_since);
        let published = self.backlog.published();
        let late = last || published + SECOND / 10 < self.now();
        let owed = !self.membership.joined && self.membership.memo.owes_deletions;
        let mut memo = Memo {
            name: self.membership.settings.group.name.clone(),
            published: published.min(unsent_since.unwrap_or(published)),
            owes_deletions: owed || (late && self.backlog.has_deletions()),
            ..self.membership.memo.clone()
        };
        // A memo is up to a second old when the process is killed.
        let sent_until = match last {
            true => self.membership.clock.of(self.backlog.sent.last),
            false => self.membership.memo.beat + 2 * SECOND,
        };
        memo.sent_until = memo.sent_until.max(sent_until);
        let status = &mut self.membership.status;
        status.scanning = self.membership.scan.is_some();
        status.peers = self.membership.peers.len();
        status.silent = self
            .membership
            .peers
            .silent_for(Duration::from_millis(self.membership.settings.group.window_ms / 2));
        status.backlog = self.backlog.len();
        status.published_until = published;
        status.lost = self.backlog.lost;
        status.applied = self.follower.changes;
        status.refused = self.follower.refused;
        status.capability_octets = self.capabilities.sent_octets;
        self.shared.report(status.clone(), memo);
    }

    fn now(&self) -> Stamp {
        self.handle.clock().now()
    }
}
