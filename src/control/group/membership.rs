//! What a member knows of the group, and what it does about the state in which it finds Redis:
//! joining, lost data, lost changes and silent peers.

use super::backlog::Backlog;
use super::capabilities::Capabilities;
use super::follow::Follower;
use super::layout::{Beat, Layout, Meta};
use super::memo::Memo;
use super::peers::Peers;
use super::time::GroupClock;
use super::watch::Status;
use crate::config;
use crate::runtime::{Cursor, Handle};
use crate::types::Stamp;
use anyhow::{Result, ensure};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone)]
pub struct Settings {
    pub group: config::Group,
    pub state: Option<PathBuf>,
    pub record_ttl: Duration,
    /// How long no member may run before the records fall into doubt.
    pub max_gap: Duration,
}

/// A walk through the cache that offers every record to Redis.
#[derive(Clone, Copy, Default)]
pub struct Scan {
    pub cursor: Cursor,
    /// Changes since this stamp may not have been published.
    pub unsent_since: Option<Stamp>,
}

/// What has happened since this member last caught up.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    None,
    /// Redis has lost data.
    Seen,
    /// This member has begun to put its records back.
    Refilling,
    /// Changes that it never read are gone, so a record that Redis lacks may have been deleted.
    Missed,
}

pub struct Membership {
    pub settings: Settings,
    handle: Handle,
    pub id: u64,
    pub clock: GroupClock,
    pub peers: Peers,
    /// What Redis is known to have held, from this process or the one before.
    pub memo: Memo,
    pub joined: bool,
    /// After a time without heartbeats, the members that may have run through it, with their last.
    witnesses: Option<Vec<(u64, u64)>>,
    pub generation: u64,
    /// Changes before this stamp were made in ignorance of the generation.
    pub generation_since: Stamp,
    /// Until the first catching up, the generation that the group had at joining.
    pub first_generation: u64,
    pub scan: Option<Scan>,
    pub loss: Loss,
    /// With [`Loss::Missed`], the group's time up to which changes are gone.
    pub missed_until: u64,
    /// For [`Beat::kept_since`].
    pub kept_since: u64,
    pub status: Status,
}

impl Membership {
    pub fn new(settings: Settings, handle: Handle) -> Self {
        let memo = settings.state.as_deref();
        let memo = memo.map_or_else(Memo::default, |state| Memo::read(state, &settings.group.name));
        let scan = settings
            .state
            .as_ref()
            .map(|_| Scan { unsent_since: Some(memo.published), ..Scan::default() });
        Self {
            id: fastrand::u64(1..),
            clock: GroupClock::new(handle.clock(), memo.beat),
            peers: Peers::default(),
            joined: false,
            witnesses: None,
            generation: 0,
            generation_since: 0,
            first_generation: 0,
            loss: Loss::None,
            missed_until: 0,
            kept_since: 0,
            status: Status::default(),
            settings,
            handle,
            memo,
            scan,
        }
    }

    /// Sets the clock. With `raise`, starts a generation: no older record is supplied any more.
    pub fn tick(&mut self, layout: &mut Layout, raise: bool) -> Result<()> {
        let tick = self.clock.tick(layout, self.generation, raise)?;
        self.adopt(tick.former_generation);
        if raise {
            self.generation = tick.generation;
            self.status.generations += 1;
        }
        Ok(())
    }

    /// Another member may have lost a deletion, of any record.
    pub fn adopt(&mut self, generation: u64) {
        if generation <= self.generation {
            return;
        }
        self.generation = generation;
        if !self.joined && generation.saturating_mul(1000) < self.started() {
            self.first_generation = generation;
        } else {
            log::warn!(
                "group: a peer has lost changes; records wait for it, or the core, to confirm them"
            );
            self.status.generations += 1;
            self.distrust();
        }
    }

    fn distrust(&mut self) {
        self.generation_since = self.handle.clock().now();
        self.handle.trust().distrust_before(self.generation_since);
    }

    fn started(&self) -> u64 {
        self.clock.of(self.handle.clock().started())
    }

    /// Reads every partition's `meta`, and acts on it.
    pub fn review(
        &mut self,
        layout: &mut Layout,
        backlog: &mut Backlog,
        capabilities: &mut Capabilities,
        follower: &mut Follower,
    ) -> Result<Vec<Meta>> {
        let mut metas = layout.metas()?;
        let unusable: Vec<_> =
            (0..metas.len()).filter(|&at| self.is_unusable(at, &metas[at], backlog)).collect();
        if !unusable.is_empty() {
            layout.end_epochs(&unusable)?;
            metas = layout.metas()?;
            ensure!(metas.iter().all(|meta| meta.epoch != 0), "Redis keeps losing data");
        }
        self.adopt(metas[0].generation);
        self.check_epochs(&metas, backlog, capabilities, follower);
        if !self.joined {
            self.join(layout, &metas)?;
            return self.review(layout, backlog, capabilities, follower);
        }
        self.peers.review(&metas, self.id);
        self.check_missed(layout, &metas)?;
        if let Some(since) = backlog.lost_since() {
            log::warn!(
                "group: changes were lost before they reached Redis; publishing every record again"
            );
            self.tick(layout, true)?;
            backlog.forgive();
            self.start_scan(Some(since));
        }
        self.remove_dead(layout, &metas)?;
        self.check_gap(layout, &metas[0])?;
        Ok(metas)
    }

    fn kept_since(&self, backlog: &Backlog) -> u64 {
        self.clock.of(backlog.sent.kept_since).max(self.memo.sent_until)
    }

    /// Whether the partition is empty, or has gone back further than this member can repair.
    fn is_unusable(&self, at: usize, meta: &Meta, backlog: &Backlog) -> bool {
        let last = meta.beats.get(&self.memo.member).map_or(0, |beat| beat.at);
        // A peer may keep less than this member does, but hardly less than a window.
        let repairable = self.memo.beat.saturating_sub(self.window().as_nanos() as u64);
        let went_back = last < self.memo.beat.min(self.kept_since(backlog).max(repairable));
        let age = Duration::from_nanos(self.clock.now().saturating_sub(self.memo.beat));
        // A heartbeat that is older than every record may have been cleared away.
        let went_back = went_back && age < self.settings.record_ttl;
        meta.epoch == 0 || (meta.epoch == self.memo.epochs[at] && went_back)
    }

    fn check_epochs(
        &mut self,
        metas: &[Meta],
        backlog: &mut Backlog,
        capabilities: &mut Capabilities,
        follower: &mut Follower,
    ) {
        let mut lost = false;
        for (at, meta) in metas.iter().enumerate() {
            let known = std::mem::replace(&mut self.memo.epochs[at], meta.epoch);
            lost |= known != 0 && known != meta.epoch;
            if known != meta.epoch {
                follower.rewind(at);
            }
        }
        if lost {
            log::warn!("group: Redis has lost data; filling it again");
            self.kept_since = self.kept_since(backlog);
            self.memo.beat = 0;
            self.loss = self.loss.max(Loss::Seen);
            backlog.resend();
            capabilities.clear();
            self.peers.erase();
            self.start_scan(None);
        }
    }

    fn join(&mut self, layout: &mut Layout, metas: &[Meta]) -> Result<()> {
        let (beats, window) = (&metas[0].beats, self.window().as_nanos() as u64);
        let ran_until = |beat: &Beat| beat.at + beat.published.map_or(0, |_| window);
        let gap = beats.values().map(ran_until).max();
        let gap = gap.map_or(0, |time| self.started().saturating_sub(time));
        if Duration::from_nanos(gap) > self.settings.max_gap {
            let listed = beats
                .iter()
                .filter(|(id, beat)| **id != self.memo.member && beat.published.is_some());
            self.witnesses = Some(listed.map(|(id, beat)| (*id, beat.at)).collect());
        }
        if self.memo.owes_deletions {
            log::warn!(
                "group: the last run could not publish its deletions; publishing every record again"
            );
            self.tick(layout, true)?;
        }
        self.retire(layout, metas, self.memo.member)?;
        log::info!("group: joined {} as member {:016x}", self.settings.group.name, self.id);
        self.joined = true;
        Ok(())
    }

    /// A gap in the heartbeats was Redis's own if a member from before it is heard again.
    fn check_gap(&mut self, layout: &mut Layout, meta: &Meta) -> Result<()> {
        let Some(witnesses) = &self.witnesses else {
            return Ok(());
        };
        let is_back = |(id, at): &(u64, u64)| meta.beats.get(id).is_some_and(|beat| beat.at > *at);
        if witnesses.iter().any(is_back) {
            self.witnesses = None;
        } else if !witnesses.iter().any(|(id, _)| self.peers.contains(*id)) {
            log::warn!("group: no member was running; records wait for the core to confirm them");
            self.tick(layout, true)?;
            self.distrust();
            self.witnesses = None;
        }
        Ok(())
    }

    /// Finds out whether Redis has dropped changes that this member never read.
    fn check_missed(&mut self, layout: &mut Layout, metas: &[Meta]) -> Result<()> {
        let caught_up = self.memo.caught_up;
        let beats = metas.iter().flat_map(|meta| &meta.beats);
        let others = beats.filter(|(id, _)| **id != self.id);
        self.missed_until = others.map(|(_, beat)| beat.kept_since).max().unwrap_or(0);
        let lost = self.loss != Loss::None && self.missed_until > caught_up;
        let age = Duration::from_nanos(self.clock.now().saturating_sub(caught_up));
        let expired = age > self.settings.record_ttl.max(self.window() * 2);
        if caught_up == 0 || self.loss == Loss::Missed || !(lost || expired) {
            return Ok(());
        }
        log::warn!(
            "group: changes made while this appliance was away are gone; dropping what Redis lacks"
        );
        if self.loss == Loss::Refilling && lost {
            self.tick(layout, true)?;
            self.distrust();
        }
        self.loss = Loss::Missed;
        self.start_scan(None);
        Ok(())
    }

    fn start_scan(&mut self, unsent_since: Option<Stamp>) {
        let earlier = self.scan.and_then(|scan| scan.unsent_since);
        self.scan = Some(Scan {
            cursor: Default::default(),
            unsent_since: earlier.into_iter().chain(unsent_since).min(),
        });
        self.status.scans += 1;
    }

    fn remove_dead(&mut self, layout: &mut Layout, metas: &[Meta]) -> Result<()> {
        let takeover = Duration::from_secs(self.settings.group.takeover_s);
        if let Some(id) = self.peers.silent_for(takeover) {
            log::warn!(
                "group: member {id:016x} has been silent for {takeover:?}; going on without it"
            );
            self.retire(layout, metas, id)?;
            self.peers.remove(id);
            self.status.takeovers += 1;
        }
        let forgotten =
            self.clock.now().saturating_sub(3 * self.settings.record_ttl.as_nanos() as u64);
        let long_gone = |(_, beat): &(_, &Beat)| beat.published.is_none() && beat.at < forgotten;
        if let Some((&id, _)) = metas[0].beats.iter().find(long_gone) {
            layout.remove_member(id)?;
        }
        Ok(())
    }

    /// Marks a member as having left. Its next heartbeat, if it has one, undoes that.
    fn retire(&mut self, layout: &mut Layout, metas: &[Meta], id: u64) -> Result<()> {
        match metas.iter().find_map(|meta| meta.beats.get(&id)) {
            Some(&beat) => layout.beat(id, Beat { published: None, ..beat }),
            None => Ok(()),
        }
    }

    pub fn window(&self) -> Duration {
        Duration::from_millis(self.settings.group.window_ms)
    }
}
