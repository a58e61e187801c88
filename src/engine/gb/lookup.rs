//! The owner's half of RA-CAPABILITY-UPDATE: what there is to say of a TLLI.

use super::namesakes::Namesakes;
use super::procedures::Procedures;
use super::topology::Topology;
use super::waiting::WAITING_LIMIT;
use crate::cache::Found;
use crate::config::Miss;
use crate::engine::mail::gb::{Answer, Query, Verdict};
use crate::engine::store::Records;
use crate::memory::{Line, widest};
use crate::types::{Prepared, RADIO, Reason};
use crate::wire::bssgp::is_placeholder;
use crate::wire::plain_request::answer_sum;

/// Answers another worker's lookups. Its own limit on waiting requests bounds the answers.
pub fn answer_queries(
    worker: usize,
    queries: &mut Vec<Query>,
    judge: &mut Judge<'_>,
    records: &mut Records,
) {
    Line::each(queries).for_each(Line::load);
    let (shard, mail) = (&records.shard, &mut records.outboxes.by_worker[worker]);
    queries.truncate((2 * WAITING_LIMIT).saturating_sub(mail.answers.len()));
    let expected = mail.answers.len() + queries.len();
    widest(
        #[inline(always)]
        |wide| {
            shard.probe_each(
                wide,
                queries,
                |query| &query.probe,
                #[inline(always)]
                |query, imsi, Prepared { octets, len: &len, sum: &sum }| {
                    if !query.overheard {
                        let verdict = Verdict { imsi: Some(imsi), miss: None };
                        mail.answers.push(Answer { ticket: query.ticket, verdict, len, sum });
                        // A copy of fixed size needs no call.
                        let end = mail.octets.len() + usize::from(len);
                        mail.octets.extend_from_slice(octets);
                        mail.octets.truncate(end);
                        query.is_answered = true;
                    }
                },
            )
        },
    );
    if mail.answers.len() < expected {
        for query in queries.iter().filter(|query| !query.is_answered) {
            answer_query(worker, query, judge, records);
        }
    }
    queries.clear();
}

pub fn radio(found: &Option<Found>) -> &[u8] {
    found.as_ref().and_then(|found| found.profile.parts()[RADIO].as_deref()).unwrap_or_default()
}

#[inline(never)]
fn answer_query(worker: usize, query: &Query, judge: &mut Judge<'_>, records: &mut Records) {
    let (verdict, found) = judge.judge(query, records);
    let (mail, capability) = (&mut records.outboxes.by_worker[worker], radio(&found));
    let (len, sum) = (capability.len() as u8, answer_sum(capability));
    mail.answers.push(Answer { ticket: query.ticket, verdict, len, sum });
    mail.octets.extend_from_slice(&capability[..len.into()]);
}

/// Decides on a request that the short probe has not answered.
pub struct Judge<'a> {
    pub procedures: &'a mut Procedures,
    pub topology: &'a Topology,
}

impl Judge<'_> {
    /// Looks a TLLI up, whatever state its entry is in. The entry holds the capability of a hit.
    pub fn judge(&mut self, query: &Query, records: &Records) -> (Verdict, Option<Found>) {
        let (key, shard) = (query.probe.key(), &records.shard);
        let found = self.find(query, records);
        let miss = match &found {
            Err(reason) => Some(*reason),
            Ok(found) => {
                let radio = found.profile.parts()[RADIO].as_ref();
                let lacks_capability = radio.is_none_or(|radio| is_placeholder(radio));
                shard
                    .withheld(found)
                    .or(lacks_capability.then_some(Reason::NoCapability))
                    .or(found.imsi.is_none().then_some(Reason::NoImsi))
            }
        };
        if query.overheard || miss.is_some() && records.policy.gb.miss == Miss::Forward {
            self.procedures.await_ack(key, shard.hash(key), query.tag);
        }
        let found = found.ok();
        let imsi = found.as_ref().and_then(|found| found.imsi);
        (Verdict { imsi, miss }, found.filter(|_| miss.is_none()))
    }

    fn find(&self, query: &Query, records: &Records) -> Result<Found, Reason> {
        let (key, shard) = (query.probe.key(), &records.shard);
        if let Some(own) = shard.find(key) {
            return Ok(own);
        }
        let mut namesakes =
            Namesakes::find(key, query.probe.fallback, shard, self.topology, records.now);
        match namesakes.choose(None, None) {
            Some(place) => Ok(namesakes.others.remove(place).0),
            None if namesakes.others.is_empty() => Err(Reason::UnknownSubscriber),
            None => Err(Reason::LinkNotShown),
        }
    }
}
