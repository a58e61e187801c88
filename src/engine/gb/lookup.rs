//! The owner's half of RA-CAPABILITY-UPDATE: what there is to say of a TLLI.

use super::namesakes::Namesakes;
use super::procedures::Procedures;
use super::topology::Topology;
use crate::cache::{Found, Probe};
use crate::config::Miss;
use crate::engine::mail::gb::{Answer, Query, Verdict};
use crate::engine::store::Records;
use crate::memory::{Line, widest};
use crate::types::{Prepared, RADIO, Reason};
use crate::wire::bssgp::is_placeholder;
use crate::wire::plain_request::answer_sum;

/// The most frames that wait at one worker for the others.
pub const WAITING_LIMIT: usize = 2048;

/// Looks up the TLLIs that this worker owns.
pub struct Lookups {
    /// Another worker's queries, each with its probe and whether it has been answered.
    keyed: Vec<(Query, Probe, bool)>,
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
        judge: &mut Judge<'_>,
        records: &mut Records,
    ) {
        Line::each(queries).for_each(Line::load);
        let keyed = &mut self.keyed;
        let room =
            (2 * WAITING_LIMIT).saturating_sub(records.outboxes.by_worker[worker].answers.len());
        keyed.extend(queries.drain(..).take(room).map(|query| {
            let hash = records.shard.hash(query.key());
            (query, Probe::new(query.key(), hash, query.sgsn), false)
        }));
        let mail = &mut records.outboxes.by_worker[worker];
        widest(
            #[inline(always)]
            |wide| {
                records.shard.probe_each(
                    wide,
                    keyed,
                    |(_, probe, _)| probe,
                    #[inline(always)]
                    |(query, _, answered), imsi, Prepared { octets, len: &len, sum: &sum }| {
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
                )
            },
        );
        for (query, ..) in keyed.drain(..).filter(|(.., answered)| !answered) {
            answer_query(worker, &query, judge, records);
        }
    }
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
        let (key, shard) = (query.key(), &records.shard);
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
        let (key, shard) = (query.key(), &records.shard);
        if let Some(own) = shard.find(key) {
            return Ok(own);
        }
        let mut namesakes = Namesakes::find(key, query.sgsn, shard, self.topology, records.now);
        match namesakes.choose(None, None) {
            Some(place) => Ok(namesakes.others.remove(place).0),
            None if namesakes.others.is_empty() => Err(Reason::UnknownSubscriber),
            None => Err(Reason::LinkNotShown),
        }
    }
}
