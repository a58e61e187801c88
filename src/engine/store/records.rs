//! The links' way to the records: this worker's shard, and the post to the others.

use super::qmc;
use crate::cache::{
    Action, Alias, Cause, Claim, Effects, Found, Hash, Invalidation, Link, Locator, Origin,
    PREFETCHED, Parts, Peer, RecordCommand, Route, SeveralHolders, Shard, Track, Update,
};
use crate::config::{Config, Policy};
use crate::engine::mail::ue::WorkerMessage;
use crate::engine::mail::{Known, NotFetched, Outboxes, OwnerMessage};
use crate::engine::reporter::About;
use crate::engine::scope::Scopes;
use crate::types::{Key, Kind, Reason, Stamp, System, Tunnel};

pub struct Records {
    pub shard: Shard,
    pub outboxes: Outboxes,
    pub scopes: Scopes,
    pub policy: Policy,
    /// Rises with each new policy.
    pub policy_version: u32,
    pub inline: bool,
    /// Whether large capabilities are dropped, to save time for forwarding.
    pub shedding: bool,
    pub now: Stamp,
    /// For an IE that is written again.
    pub buffer: Vec<u8>,
    last_stamp: Stamp,
    wave: Vec<(Hash, OwnerMessage)>,
}

impl Records {
    /// A tap that is audited decides as a dry run does, and still sends nothing.
    #[inline(always)]
    pub fn decides(&self) -> bool {
        self.inline || self.outboxes.reporter.observations.is_some()
    }

    pub fn new(shard: Shard, outboxes: Outboxes, config: &Config, inline: bool) -> Self {
        Self {
            shard,
            outboxes,
            scopes: Scopes::new(&config.network),
            policy: config.policy(),
            policy_version: 1,
            inline,
            shedding: false,
            now: 0,
            buffer: Vec::new(),
            last_stamp: 0,
            wave: Vec::with_capacity(256),
        }
    }

    #[inline]
    pub fn set_time(&mut self, now: Stamp) {
        (self.now, self.last_stamp) = (now, self.last_stamp.max(now.saturating_sub(1)));
        self.shard.set_time(now);
    }

    /// The burst's time, or just after the last stamp.
    #[inline]
    pub fn stamp(&mut self) -> Stamp {
        self.last_stamp += 1;
        self.last_stamp
    }

    #[inline(always)]
    pub fn last_stamp(&self) -> Stamp {
        self.last_stamp
    }

    #[inline]
    pub fn cause(&mut self, frame: u64, peer: Peer, message: &'static str) -> Cause {
        Cause { stamp: self.stamp(), origin: Origin::Wire, peer, frame, message }
    }

    /// A write on Gb waits for the burst's end, with others. One on S1 or N2 is applied at once, if it is here.
    #[inline]
    pub fn update(&mut self, key: Key, cause: Cause, update: Update) {
        if key.system() == System::Gprs {
            if let Link::Given(new) = update.link {
                self.shard.expect(new);
            }
            self.shard.expect(key);
        }
        self.submit(RecordCommand::new(key, cause, Action::Update(update)));
    }

    pub fn mark(&mut self, key: Key, cause: Cause, mark: Invalidation) {
        if mark.forget.is_some() {
            self.shard.announce(key, mark.core_pool, cause.stamp);
        }
        let mut command = RecordCommand::new(key, cause, Action::Invalidation(mark));
        if key.is_temporary() && !key.is_tlli() {
            // Every worker can find its holders.
            self.run(&mut command);
            return self.drain();
        }
        self.shard.expect(key);
        self.submit(command);
    }

    #[inline]
    pub fn submit(&mut self, command: RecordCommand) {
        self.outboxes.send(command);
        self.drain();
    }

    #[inline(always)]
    pub fn track(&mut self, key: Key, cause: &Cause, track: Track) {
        if !self.shard.track_in_place(key, cause.stamp, &track) {
            self.track_by_command(key, cause, &{ track });
        }
    }

    #[inline(never)]
    fn track_by_command(&mut self, key: Key, cause: &Cause, track: &Track) {
        let hash = self.shard.hash(key);
        if self.owns(hash) {
            self.shard.track(key, hash, *cause, track, &mut self.outboxes);
            self.drain();
        } else {
            self.submit(RecordCommand::new(key, *cause, Action::Track(*track)));
        }
    }

    #[inline(always)]
    fn owns(&self, hash: Hash) -> bool {
        self.outboxes.workers() == 1 || hash.owner(self.outboxes.workers()) == self.outboxes.me
    }

    /// A phone without a record has this tunnel now, so no record may keep it.
    pub fn displace(&mut self, tunnel: Tunnel, system: System, cause: Cause) {
        let claim =
            Claim { alias: Alias::Tunnel(tunnel), core_pool: None, by: None, crowds_out: false };
        for &holder in self.shard.commons().aliases.holders(claim.alias).as_slice() {
            self.submit(RecordCommand {
                route: Route::Holder(holder),
                ..RecordCommand::new(Key::anonymous(system, 0), cause, Action::Claim(claim))
            });
        }
    }

    /// Deletes the capabilities under an identity. An IMSI also loses its temporary identity.
    pub fn forget(&mut self, key: Key, cause: Cause, reason: Reason, core_pool: Option<u64>) {
        self.mark(
            key,
            cause,
            Invalidation { unlink: key.is_imsi(), core_pool, ..Invalidation::forget(reason) },
        );
    }

    /// Stores a capability that a message carries. One that cannot be stored displaces the old one all the same.
    #[inline]
    pub fn take_in(
        &mut self,
        about: About<'_>,
        kind: Kind,
        octets: &[u8],
        parts: &mut Parts,
        clear: &mut u8,
    ) -> bool {
        let stored = match octets.len() {
            0 => Err(Reason::EmptyCapability),
            len if len > kind.max_len() => Err(Reason::TooLong),
            256.. if self.shedding => Err(Reason::Overload),
            _ => self
                .shard
                .intern(octets, about.cause.peer, &mut self.outboxes)
                .map_err(|_| Reason::StoreFull),
        };
        match stored {
            Ok(blob) => {
                parts[kind.part()] = Some(blob);
                return true;
            }
            Err(Reason::EmptyCapability) => {}
            Err(_) => (parts[kind.part()], *clear) = (None, *clear | 1 << kind.part()),
        }
        stored.err().inspect(|&reason| self.outboxes.reporter.skipped(about, reason, Some(kind)));
        false
    }

    /// The S1 or N2 record under an IMSI or an anonymous key. Another worker's is asked for.
    #[inline]
    pub fn find(&mut self, key: Key) -> Result<Option<Found>, NotFetched> {
        let hash = self.shard.hash(key);
        if self.owns(hash) {
            return Ok(self.shard.find(key));
        }
        Ok(self.fetch(self.outboxes.seed.locate(key), hash)?.filter(|found| found.key == key))
    }

    /// Puts the record that holds an alias into `found`, which is empty. Of several it is the newest
    /// of those that `rank` puts highest, and none of rank 0. Other workers' records are asked for.
    #[inline(always)]
    pub fn find_holder(
        &mut self,
        alias: Alias,
        found: &mut Option<Found>,
        rank: impl Fn(&Found) -> u8,
    ) -> Result<(), NotFetched> {
        if !self.find_sole_holder(alias, found) {
            std::hint::cold_path();
            *found = self.best_holder(alias, &rank)?;
        }
        Ok(())
    }

    /// False if there are several, or it is another worker's.
    #[inline(always)]
    fn find_sole_holder(&self, alias: Alias, found: &mut Option<Found>) -> bool {
        match alias {
            Alias::Temporary(key) => self.find_sole_holder_of(key, found),
            Alias::Tunnel(_) => self.find_sole_holder_of_any(alias, found),
        }
    }

    #[inline(never)]
    fn find_sole_holder_of(&self, temporary: Key, found: &mut Option<Found>) -> bool {
        self.find_sole_holder_of_any(Alias::Temporary(temporary), found)
    }

    #[inline(always)]
    fn find_sole_holder_of_any(&self, alias: Alias, found: &mut Option<Found>) -> bool {
        let commons = self.shard.commons();
        let hash = match commons.aliases.sole_holder(alias) {
            Ok(Some(locator)) => commons.seed.of_locator(locator),
            Ok(None) => return true,
            Err(SeveralHolders) => return false,
        };
        if !self.owns(hash) {
            return false;
        }
        if found.is_none() {
            *found = self.shard.find_holder(hash, alias);
        }
        true
    }

    #[inline(never)]
    fn best_holder(
        &mut self,
        alias: Alias,
        rank: &dyn Fn(&Found) -> u8,
    ) -> Result<Option<Found>, NotFetched> {
        let (mut best, mut all_fetched) = (None::<(u8, Found)>, true);
        for &locator in self.shard.commons().aliases.holders(alias).as_slice() {
            let hash = self.outboxes.seed.of_locator(locator);
            let found = if self.owns(hash) {
                Ok(self.shard.find_holder(hash, alias))
            } else {
                self.fetch(locator, hash)
            };
            all_fetched &= found.is_ok();
            if let Some(found) = found.ok().flatten().filter(|found| found.holds(alias)) {
                keep_better(&mut best, rank(&found), found);
            }
        }
        if all_fetched { Ok(best.map(|(_, found)| found)) } else { Err(NotFetched) }
    }

    /// Whether the records that hold an alias are at hand. Those that are not are asked for.
    #[inline]
    pub fn has_holders_at_hand(&mut self, alias: Alias) -> bool {
        let holders = self.shard.commons().aliases.holders(alias);
        holders.as_slice().iter().filter(|&&locator| !self.is_at_hand(locator)).count() == 0
    }

    /// Whether a record is this worker's, or its owner's reply is here. If not, it is asked for.
    #[inline]
    pub fn is_at_hand(&mut self, locator: Locator) -> bool {
        let hash = self.outboxes.seed.of_locator(locator);
        if self.owns(hash) {
            return true;
        }
        match self.outboxes.fetched.get(hash, self.shard.trust(), self.now) {
            Known::Reply(_) => true,
            Known::Awaited => false,
            // A question that cannot be sent is not waited for.
            Known::Nothing => !self.ask(locator, hash),
        }
    }

    fn fetch(&mut self, locator: Locator, hash: Hash) -> Result<Option<Found>, NotFetched> {
        match self.outboxes.fetched.get(hash, self.shard.trust(), self.now) {
            Known::Reply(found) => return Ok(found.cloned()),
            Known::Awaited => {}
            Known::Nothing => _ = self.ask(locator, hash),
        }
        Err(NotFetched)
    }

    fn ask(&mut self, locator: Locator, hash: Hash) -> bool {
        let ticket = self.outboxes.fetched.ask(hash, self.now);
        let is_sent = self.outboxes.send_message(
            hash.owner(self.outboxes.workers()),
            WorkerMessage::Fetch { locator, ticket },
        );
        if !is_sent {
            self.outboxes.fetched.forget(hash);
        }
        is_sent
    }

    /// Answers another worker's question.
    pub fn reply(&mut self, worker: usize, locator: Locator, ticket: u32) {
        let version = self.shard.trust().version(self.outboxes.seed.of_locator(locator));
        self.outboxes.send_message(
            worker,
            WorkerMessage::Fetched { ticket, found: self.shard.find_at(locator), version },
        );
    }

    /// Applies the queued notes in waves, each prefetched as a whole, until none follows. Gb applies its own.
    #[inline]
    pub fn drain(&mut self) {
        if !self.outboxes.local.is_empty() || !self.outboxes.lost.is_empty() {
            self.drain_waves();
        }
    }

    /// Applies an operation on a key of this worker's, at once.
    #[inline(always)]
    pub fn run(&mut self, command: &mut RecordCommand) {
        self.shard.apply(command, &mut self.outboxes);
    }

    /// Loads what up to [`PREFETCHED`] notes will read.
    #[inline]
    pub fn prefetch(&self, notes: &[(Hash, OwnerMessage)]) {
        self.shard.prefetch(notes.iter().map(|(hash, note)| (note.key(), *hash)));
    }

    #[inline(never)]
    fn drain_waves(&mut self) {
        let mut wave = std::mem::take(&mut self.wave);
        while !self.outboxes.local.is_empty() {
            std::mem::swap(&mut wave, &mut self.outboxes.local);
            for notes in wave.chunks_mut(PREFETCHED) {
                self.prefetch(notes);
                for (_, note) in notes {
                    match note {
                        OwnerMessage::RecordCommand(command) => self.run(command),
                        OwnerMessage::Qmc { key, cause, change, value } => {
                            if let Some(command) = &mut qmc::update_for(
                                &mut self.shard,
                                *key,
                                *cause,
                                *change,
                                value,
                                &mut self.outboxes,
                            ) {
                                self.run(command);
                            }
                        }
                        OwnerMessage::Gb(_) | OwnerMessage::Unitdata(_) => {}
                    }
                }
            }
            wave.clear();
        }
        self.wave = wave;
        while let Some(note) = self.outboxes.lost.pop() {
            match note {
                OwnerMessage::RecordCommand(command) => self.shard.lose(&command),
                OwnerMessage::Qmc { key, cause, .. } => self.shard.doubt(key, cause.stamp),
                OwnerMessage::Gb(observation) => observation
                    .keys_at_stake()
                    .for_each(|key| self.shard.doubt(key, observation.cause.stamp)),
                OwnerMessage::Unitdata(unitdata) => unitdata
                    .observation()
                    .keys_at_stake()
                    .for_each(|key| self.shard.doubt(key, unitdata.cause.stamp)),
            }
        }
    }
}

#[inline]
fn keep_better(best: &mut Option<(u8, Found)>, rank: u8, found: Found) {
    if rank > 0
        && best.as_ref().is_none_or(|(other, best)| (rank, found.stamp) > (*other, best.stamp))
    {
        *best = Some((rank, found));
    }
}
