//! GMM procedures under way, and requests that await the SGSN's ACK, at the owner of their TLLI.

use super::area::AreaCode;
use crate::cache::{
    Action, Cause, Hash, Index, Origin, Parts, Peer, RecordCommand, Seed, TRANSIENT_TTL,
};
use crate::engine::mail::OwnerMessage;
use crate::engine::mail::gb::{Observation, TlliEvent};
use crate::engine::scope::is_local;
use crate::engine::slab::Slab;
use crate::engine::store::Records;
use crate::types::{Identity, Imsi, Key, Stamp};
use crate::wire::gmm::Request;

const AWAITED: usize = 16_384;
const REPLIES: usize = 4096;

/// What a phone has said, which counts once the SGSN accepts it.
#[derive(Clone, Debug, Default)]
pub struct Claim {
    pub request: Request,
    /// The local TLLI that the phone says it had.
    pub old_key: Option<Key>,
    pub parts: Parts,
    pub clear: u8,
    pub cell: u64,
    pub device: u64,
    /// The IMSI that the SGSN has put in its messages so far.
    pub stated: Option<Imsi>,
    pub imsi_is_requested: bool,
    /// Two phones have spoken under the TLLI, so neither is believed.
    pub disputed: bool,
}

pub enum State {
    Claim(Claim),
    /// The phone's former TLLI, which is served until it uses this one.
    Reallocation(Key),
}

pub struct Procedure {
    key: Key,
    pub since: Stamp,
    peer: Peer,
    pub state: State,
}

pub struct Procedures {
    slab: Slab<Procedure>,
    index: Index<u32>,
    /// The last Tag for each TLLI. A collision costs only what the ACK would have taught.
    awaited: Box<[Option<(u64, u8)>]>,
    /// The SGSN's latest accepts, which may have overtaken their requests between workers.
    replies: Box<[Option<(u64, Stamp, Imsi)>]>,
}

/// A request and its reply may use different addresses of the SGSN, so of a local TLLI's node only the
/// routeing area counts.
fn number(key: Key) -> u64 {
    let node = if is_local(key.id() as u32) { AreaCode::of(key.node).0.into() } else { key.node.0 };
    key.id() << 32 | u64::from(node)
}

impl Procedures {
    pub fn new(limit: usize, seed: Seed) -> Self {
        Self {
            slab: Slab::new(limit),
            index: Index::new(seed),
            awaited: vec![None; AWAITED].into(),
            replies: vec![None; REPLIES].into(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.slab.len()
    }

    #[inline]
    pub fn get(&mut self, key: Key, now: Stamp) -> Option<&mut Procedure> {
        let place = (self.len() > 0).then(|| self.index.get(number(key)))??;
        self.slab.get_mut(place).filter(|procedure| now < procedure.since + TRANSIENT_TTL)
    }

    pub fn end(&mut self, key: Key) -> Option<State> {
        let place = self.index.get(number(key))?;
        self.index.remove(number(key), place);
        Some(self.slab.remove(place)?.state)
    }

    /// True if another had to go, which is the sender's own oldest if one is at hand.
    pub fn begin(&mut self, key: Key, peer: Peer, since: Stamp, state: State) -> bool {
        self.end(key);
        let victim = self
            .slab
            .is_full()
            .then(|| self.slab.least(|other| (other.peer != peer, other.since)))
            .flatten();
        let victim = victim.and_then(|place| self.slab.get(place)).map(|victim| victim.key);
        victim.map(|victim| self.end(victim));
        let place = self.slab.insert(Procedure { key, since, peer, state });
        self.index.insert(number(key), place);
        victim.is_some()
    }

    pub fn expire(&mut self, count: usize, now: Stamp) {
        for place in self.slab.round(count) {
            let over =
                self.slab.get(place).filter(|procedure| now >= procedure.since + TRANSIENT_TTL);
            over.map(|procedure| procedure.key).map(|key| self.end(key));
        }
    }

    /// The claim that is open under a TLLI.
    pub fn claim(&mut self, key: Key, now: Stamp) -> Option<&mut Claim> {
        match &mut self.get(key, now)?.state {
            State::Claim(claim) => Some(claim),
            State::Reallocation(_) => None,
        }
    }

    /// Applies an operation on a key of this worker's, at once. A deletion under a new TLLI, or a
    /// write from the control plane, also ends the service of the old one.
    #[inline]
    pub fn apply(&mut self, command: &mut RecordCommand, records: &mut Records) {
        let concerns_old_tlli = self.len() > 0
            && matches!(command.key.identity(), Identity::Tlli(_))
            && (command.cause.origin != Origin::Wire
                || !matches!(command.action, Action::Update(_)));
        if concerns_old_tlli
            && self
                .get(command.key, records.now)
                .is_some_and(|open| open.since < command.cause.stamp)
        {
            self.retire_old_tlli(command.key, command.cause, records);
        }
        records.run(command);
    }

    /// Ends the service of the TLLI that `key` replaces. False if there is none.
    pub fn retire_old_tlli(&mut self, key: Key, cause: Cause, records: &mut Records) -> bool {
        let Some(&mut Procedure { state: State::Reallocation(old), .. }) =
            self.get(key, records.now)
        else {
            return false;
        };
        self.end(key);
        records.outboxes.note(OwnerMessage::Gb(Observation {
            key: old,
            cause,
            sgsn: key.node,
            area: key.node,
            old_area: key.node,
            event: TlliEvent::Retired,
            imsi: None,
            parts: Parts::default(),
            clear: 0,
            cell: 0,
        }));
        true
    }

    pub fn note_reply(&mut self, key: Key, hash: Hash, stamp: Stamp, imsi: Imsi) {
        self.replies[(hash.place(REPLIES) ^ number(key) as usize) % REPLIES] =
            Some((number(key), stamp, imsi));
    }

    /// The IMSI in a reply to a request of this stamp, if the reply has come first.
    pub fn reply_after(&self, key: Key, hash: Hash, stamp: Stamp) -> Option<Imsi> {
        let (replied, at, imsi) =
            self.replies[(hash.place(REPLIES) ^ number(key) as usize) % REPLIES]?;
        (replied == number(key) && at > stamp).then_some(imsi)
    }

    fn awaited(&mut self, key: Key, hash: Hash) -> &mut Option<(u64, u8)> {
        &mut self.awaited[(hash.place(AWAITED) ^ number(key) as usize) % AWAITED]
    }

    pub fn await_ack(&mut self, key: Key, hash: Hash, tag: u8) {
        *self.awaited(key, hash) = Some((number(key), tag));
    }

    /// TS 48.018 7.2.1: an ACK counts only with the last Tag that was sent.
    pub fn take_ack(&mut self, key: Key, hash: Hash, tag: u8) -> bool {
        self.awaited(key, hash).take_if(|awaited| *awaited == (number(key), tag)).is_some()
    }
}
