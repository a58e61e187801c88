//! The owner's half of RA-CAPABILITY-UPDATE: what there is to say of a TLLI.

use super::requests::WAITING_LIMIT;
use crate::cache::{Found, Hash};
use crate::config::Miss;
use crate::engine::records::Records;
use crate::memory::Line;
use crate::types::{Imsi, Key, Node, RADIO, Reason, System};
use crate::wire::{bssgp::Cause, plain_request::Prepared};

/// A lookup for a request that waits at another worker.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub(super) tlli: u32,
    pub(super) node: Node,
    pub(super) ticket: u32,
    pub(super) tag: u8,
    /// Whether the SGSN sees the request whatever the answer, as in a capture.
    pub(super) overheard: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub(super) ticket: u32,
    pub(super) verdict: Verdict,
    /// Of the capability, in the mail's octets.
    pub(super) len: u8,
    /// As in [`Prepared`].
    pub(super) sum: u16,
}

/// A query at its owner, with its key's hash and whether it has been answered.
pub type Keyed = (Query, Hash, bool);

impl Query {
    #[inline(always)]
    fn key(&self) -> Key {
        Key::temporary(System::Gprs, self.tlli.into(), self.node)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Verdict {
    pub imsi: Option<Imsi>,
    /// Why the answer is not "OK".
    pub miss: Option<Reason>,
}

impl Verdict {
    /// TS 48.018 7.2.1.
    pub fn cause(&self) -> Cause {
        match self.miss {
            None => Cause::Ok,
            Some(Reason::NoCapability | Reason::NoImsi) => Cause::NoCapability,
            Some(_) => Cause::TlliUnknown,
        }
    }
}

impl Records {
    /// Looks a TLLI up, whatever state its entry is in. The entry holds the capability of a hit.
    pub(super) fn judge_request(&mut self, query: &Query) -> (Verdict, Option<Found>) {
        let key = query.key();
        let found = self.shard.find(key, None);
        let miss = match &found {
            None => Some(Reason::UnknownSubscriber),
            Some(found) => self
                .shard
                .withheld(found)
                .or(found.profile.parts()[RADIO].is_none().then_some(Reason::NoCapability))
                .or(found.imsi.is_none().then_some(Reason::NoImsi)),
        };
        if query.overheard || miss.is_some() && self.policy.gb.miss == Miss::Forward {
            self.procedures.await_ack(key, self.shard.hash(key), query.tag);
        }
        (
            Verdict { imsi: found.as_ref().and_then(|found| found.imsi), miss },
            found.filter(|_| miss.is_none()),
        )
    }

    /// Answers another worker's lookups. Its own limit on waiting requests bounds the answers.
    pub fn answer_queries(&mut self, worker: usize, queries: &mut Vec<Query>) {
        Line::each(queries).for_each(Line::load);
        let mut keyed = std::mem::take(&mut self.queries);
        let room = (2 * WAITING_LIMIT).saturating_sub(self.post.outboxes[worker].answers.len());
        keyed.extend(queries.drain(..).take(room).map(|query| {
            let hash = self.shard.hash(query.key());
            (query, hash, false)
        }));
        let mail = &mut self.post.outboxes[worker];
        self.shard.probe_each(
            &mut keyed,
            |(query, hash, _)| (query.key(), *hash),
            |(query, _, answered), imsi, Prepared { octets, len, sum }| {
                if !query.overheard {
                    let verdict = Verdict { imsi: Some(imsi), miss: None };
                    mail.answers.push(Answer { ticket: query.ticket, verdict, len, sum });
                    // A copy of fixed size needs no call.
                    let end = mail.octets.len() + usize::from(len);
                    mail.octets.extend_from_slice(octets);
                    mail.octets.truncate(end);
                    *answered = true;
                }
            },
        );
        for (query, ..) in keyed.drain(..).filter(|(.., answered)| !answered) {
            self.answer_query(worker, &query);
        }
        self.queries = keyed;
    }

    #[inline(never)]
    fn answer_query(&mut self, worker: usize, query: &Query) {
        let (verdict, found) = self.judge_request(query);
        let (mail, capability) = (&mut self.post.outboxes[worker], radio(&found));
        let (len, sum) = (capability.len() as u8, Prepared::sum_of(capability));
        mail.answers.push(Answer { ticket: query.ticket, verdict, len, sum });
        mail.octets.extend_from_slice(&capability[..len.into()]);
    }
}

pub(super) fn radio(found: &Option<Found>) -> &[u8] {
    found.as_ref().and_then(|found| found.profile.parts()[RADIO].as_deref()).unwrap_or_default()
}
