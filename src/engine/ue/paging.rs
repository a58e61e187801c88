//! Adds the paging capability to PAGING.

use super::{Delivery, Talk, Ues, capabilities};
use crate::cache::{Evidence, Flags, Found, judge};
use crate::engine::Outcome;
use crate::engine::records::Records;
use crate::engine::reporter::About;
use crate::types::{Key, Kind, Reason, SECOND, Stamp};
use crate::wire::ap::values::PagingIdentity;
use crate::wire::ap::{Addition, Field};

/// In the order of [`Addition::Paging`].
pub(super) const NGAP_KINDS: [Kind; 3] =
    [Kind::FiveGsPagingNr, Kind::FiveGsPagingEutra, Kind::FiveGsNbIotPaging];
const CACHED: usize = 8192;

struct Cached {
    key: Key,
    asked: Stamp,
    /// None while the owner's answer is awaited.
    answer: Option<Option<Found>>,
}

/// Other workers' records. No frame waits, so a subscriber's first page passes unchanged; the core
/// sends the same page to many radio nodes, and repeats it.
pub struct PagingCache(Box<[Option<Cached>]>);

impl PagingCache {
    pub fn new(workers: usize) -> Self {
        Self((0..if workers > 1 { CACHED } else { 0 }).map(|_| None).collect())
    }

    fn place(&mut self, key: Key, records: &Records) -> &mut Option<Cached> {
        &mut self.0[records.shard.hash(key).place(CACHED)]
    }

    pub fn put(&mut self, key: Key, found: Option<Found>, records: &Records) {
        if let Some(cached) = self.place(key, records).as_mut().filter(|cached| cached.key == key) {
            cached.answer = Some(found);
        }
    }

    fn get(&mut self, key: Key, records: &mut Records) -> Result<Found, Reason> {
        if records.owns(key) {
            return records.find(key, None).ok_or(Reason::UnknownSubscriber);
        }
        let place = self.place(key, records);
        match place
            .as_ref()
            .filter(|cached| cached.key == key)
            .map(|cached| (&cached.answer, records.now < cached.asked + SECOND / 10))
        {
            Some((Some(Some(found)), _)) if records.shard.is_current(found) => {
                return Ok(found.clone());
            }
            Some((Some(None), true)) => return Err(Reason::UnknownSubscriber),
            Some((None, true)) => {}
            _ => {
                *place = Some(Cached { key, asked: records.now, answer: None });
                records
                    .post
                    .talk(records.post.owner(key), Talk::Fetch { key, realm: None, ticket: None });
            }
        }
        Err(Reason::NotFetched)
    }
}

impl Ues {
    pub(super) fn page(&mut self, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
        let (system, cause) = (delivery.protocol.system, delivery.cause);
        let key = delivery
            .pdu
            .get(Field::PagingIdentity)
            .and_then(|value| delivery.protocol.paging_identity(value))
            .map(|identity| match identity {
                PagingIdentity::Imsi(imsi) => Key::imsi(system, imsi),
                PagingIdentity::Temporary(s_tmsi) => Key::temporary(system, s_tmsi, delivery.node),
            });
        let record = records.bar(delivery).and_then(|()| {
            let key = key.ok_or(Reason::NoIdentity)?;
            let found = self.paging.get(key, records)?;
            // A page has no Masked IMEISV, so the link must have been shown before.
            judge(&found, key, &Evidence::default())?;
            records.shard.withheld(&found).map_or(Ok(found), Err)
        });
        let imsi = key.and_then(Key::as_imsi).or(record.as_ref().ok().and_then(|found| found.imsi));
        let about = About {
            system,
            phone: Default::default(),
            cause: &cause,
            imsi,
            temporary: key.filter(|key| !key.is_imsi()),
        };
        let has_nb_iot_cells =
            delivery.association.nb_iot_tacs.as_ref().is_none_or(|tacs| !tacs.is_empty())
                || !records.policy.learn.nb_iot_tacs.is_empty();
        let was_nb_iot =
            record.as_ref().is_ok_and(|found| found.profile.flags().contains(Flags::NB_IOT));
        let nb_iot = delivery.pdu.has(Field::NbIot) || has_nb_iot_cells && was_nb_iot;
        let kinds: &[Kind] = match (delivery.protocol.is_ngap(), nb_iot) {
            (true, true) => &NGAP_KINDS[2..],
            (true, false) => &NGAP_KINDS[..2],
            (false, true) => &[Kind::EpsNbIotPaging],
            (false, false) => &[Kind::EpsPaging],
        };
        let supplied = record.and_then(|found| {
            let part = |kind| {
                found.profile.get(kind).filter(|_| kinds.contains(&kind)).map(|blob| &**blob)
            };
            let first = kinds.iter().find_map(|&kind| part(kind)).ok_or(Reason::NoCapability)?;
            let addition = if delivery.protocol.is_ngap() {
                Addition::Paging(NGAP_KINDS.map(part))
            } else {
                Addition::String(first)
            };
            records.enrich(delivery, &addition)?;
            let added = kinds.iter().filter_map(|&kind| Some((kind, Some(part(kind)?))));
            added.for_each(|added| {
                records.post.reporter.report(about, Outcome::Enriched, None, Some(added))
            });
            Ok(())
        });
        if let Err(reason) = supplied {
            records.post.reporter.skipped(about, reason, Some(kinds[0]));
            // A core that pages with the capability needs no help, so its copy is reported and not stored.
            capabilities(delivery, nb_iot, |kind, octets| {
                octets
                    .filter(|octets| !octets.is_empty())
                    .into_iter()
                    .for_each(|octets| records.post.reporter.learned(about, kind, octets))
            });
        }
    }
}
