//! The owner's half of RA-CAPABILITY-UPDATE: what there is to say of a TLLI.

use super::procedures::Procedures;
use crate::cache::{Found, Hash};
use crate::config::Miss;
use crate::engine::mail::gb::{Answer, Query, Verdict};
use crate::engine::store::Records;
use crate::memory::Line;
use crate::types::Prepared;
use crate::types::{RADIO, Reason};
use crate::wire::plain_request::answer_sum;

/// The most frames that wait at one worker for the others.
pub const WAITING_LIMIT: usize = 2048;

/// Looks up the TLLIs that this worker owns.
pub struct Lookups {
    /// Another worker's queries, each with its key's hash and whether it has been answered.
    keyed: Vec<(Query, Hash, bool)>,
}

impl Lookups {
    pub fn new() -> Self {
        Self { keyed: Vec::with_capacity(256) }
    }

    /// Answers another worker's lookups. Its own limit on waiting requests bounds the answers.
    pub fn answer_queries(
        &mut self,
        worker: usize,
        queries: &mut Vec<Query>,
        procedures: &mut Procedures,
        records: &mut Records,
    ) {
        Line::each(queries).for_each(Line::load);
        let keyed = &mut self.keyed;
        let room = (2 * WAITING_LIMIT).saturating_sub(records.post.outboxes[worker].answers.len());
        keyed.extend(queries.drain(..).take(room).map(|query| {
            let hash = records.shard.hash(query.key());
            (query, hash, false)
        }));
        let mail = &mut records.post.outboxes[worker];
        records.shard.probe_each(
            keyed,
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
            answer_query(worker, &query, procedures, records);
        }
    }
}

pub fn radio(found: &Option<Found>) -> &[u8] {
    found.as_ref().and_then(|found| found.profile.parts()[RADIO].as_deref()).unwrap_or_default()
}

#[inline(never)]
fn answer_query(worker: usize, query: &Query, procedures: &mut Procedures, records: &mut Records) {
    let (verdict, found) = judge(query, procedures, records);
    let (mail, capability) = (&mut records.post.outboxes[worker], radio(&found));
    let (len, sum) = (capability.len() as u8, answer_sum(capability));
    mail.answers.push(Answer { ticket: query.ticket, verdict, len, sum });
    mail.octets.extend_from_slice(&capability[..len.into()]);
}

/// Looks a TLLI up, whatever state its entry is in. The entry holds the capability of a hit.
pub fn judge(
    query: &Query,
    procedures: &mut Procedures,
    records: &mut Records,
) -> (Verdict, Option<Found>) {
    let key = query.key();
    let found = records.shard.find(key);
    let miss = match &found {
        None => Some(Reason::UnknownSubscriber),
        Some(found) => records
            .shard
            .withheld(found)
            .or(found.profile.parts()[RADIO].is_none().then_some(Reason::NoCapability))
            .or(found.imsi.is_none().then_some(Reason::NoImsi)),
    };
    if query.overheard || miss.is_some() && records.policy.gb.miss == Miss::Forward {
        procedures.await_ack(key, records.shard.hash(key), query.tag);
    }
    (
        Verdict { imsi: found.as_ref().and_then(|found| found.imsi), miss },
        found.filter(|_| miss.is_none()),
    )
}
