//! The links' way to the records: this worker's shard, and the post to the others.

use super::post::{Note, Post};
use super::reporter::About;
use crate::cache::{
    Action, Cause, Effects, Found, Hash, Link, Mark, Op, Origin, PREFETCHED, Parts, Peer, Reach,
    Shard, Update,
};
use crate::config::Policy;
use crate::types::{Key, Kind, Reason, Stamp};

pub struct Records {
    pub shard: Shard,
    pub post: Post,
    pub policy: Policy,
    pub inline: bool,
    /// Whether large capabilities are dropped, to save time for forwarding.
    pub shedding: bool,
    pub now: Stamp,
    last_stamp: Stamp,
    wave: Vec<(Hash, Note)>,
}

impl Records {
    pub fn new(shard: Shard, post: Post, policy: Policy, inline: bool) -> Self {
        Self {
            shard,
            post,
            policy,
            inline,
            shedding: false,
            now: 0,
            last_stamp: 0,
            wave: Vec::with_capacity(256),
        }
    }

    /// The burst's time, or just after the last stamp.
    #[inline]
    pub fn stamp(&mut self) -> Stamp {
        self.last_stamp = self.now.max(self.last_stamp + 1);
        self.last_stamp
    }

    #[inline]
    pub fn cause(&mut self, frame: u64, peer: Peer, message: &'static str) -> Cause {
        Cause { stamp: self.stamp(), origin: Origin::Wire, peer, frame, message }
    }

    #[inline]
    pub fn owns(&self, key: Key) -> bool {
        self.post.owner(key) == self.post.me
    }

    #[inline]
    pub fn update(&mut self, key: Key, cause: Cause, update: Update) {
        if let Link::Given(new) = update.link {
            self.shard.expect(new);
        }
        self.shard.expect(key);
        self.post.send(Op { key, cause, action: Action::Update(update) });
    }

    pub fn mark(&mut self, key: Key, cause: Cause, mark: Mark) {
        self.shard.expect(key);
        if mark.forget.is_some() {
            self.shard.announce(key, mark.realm, cause.stamp);
        }
        self.post.send(Op { key, cause, action: Action::Mark(mark) });
    }

    /// Deletes the capabilities under an identity. An IMSI also loses its temporary identity.
    pub fn forget(&mut self, key: Key, cause: Cause, reason: Reason, realm: Option<u64>) {
        self.mark(key, cause, Mark { unlink: key.is_imsi(), realm, ..Mark::forget(reason) });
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
                .intern(octets, about.cause.peer, &mut self.post)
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
        stored.err().inspect(|&reason| self.post.reporter.skipped(about, reason, Some(kind)));
        false
    }

    /// Looks up a key of this worker's, after every queued change that may touch its record.
    #[inline]
    pub fn find(&mut self, key: Key, realm: Option<u64>) -> Option<Found> {
        if self.post.is_pending(key) {
            self.drain();
        }
        let found = self.shard.find(key, realm)?;
        let other = if key.is_imsi() {
            found.temporary
        } else {
            found.imsi.map(|imsi| Key::imsi(key.system(), imsi))
        };
        if other.is_some_and(|other| self.post.is_pending(other)) {
            self.drain();
            return self.shard.find(key, realm);
        }
        Some(found)
    }

    /// Applies the queued notes in waves, each prefetched as a whole, until none follows. Gb applies its own.
    #[inline]
    pub fn drain(&mut self) {
        if !self.post.local.is_empty() || !self.post.lost.is_empty() {
            self.drain_waves();
        }
    }

    /// Applies an operation on a key of this worker's, at once.
    #[inline(always)]
    pub fn run(&mut self, op: &mut Op) {
        self.shard.apply(op, &mut self.post);
    }

    /// Loads what up to [`PREFETCHED`] notes will read.
    #[inline]
    pub fn prefetch(&self, notes: &[(Hash, Note)]) {
        let is_copy =
            |note: &Note| matches!(note, Note::Op(Op { action: Action::Copy { .. }, .. }));
        let reach =
            if notes.iter().all(|(_, note)| is_copy(note)) { Reach::Entry } else { Reach::Profile };
        self.shard.prefetch(notes.iter().map(|(hash, note)| (note.key(), *hash)), reach);
    }

    fn drain_waves(&mut self) {
        let mut wave = std::mem::take(&mut self.wave);
        while !self.post.local.is_empty() {
            std::mem::swap(&mut wave, &mut self.post.local);
            for notes in wave.chunks_mut(PREFETCHED) {
                self.prefetch(notes);
                for (_, note) in notes {
                    if let Note::Op(op) = note {
                        self.run(op);
                    }
                }
            }
            wave.clear();
        }
        self.wave = wave;
        self.post.clear_pending();
        while let Some(note) = self.post.lost.pop() {
            match note {
                Note::Op(op) => self.shard.lose(&op),
                Note::Gb(observation) => observation
                    .keys_at_stake()
                    .for_each(|key| self.shard.doubt(key, observation.cause.stamp)),
            }
        }
    }
}
