//! Core messages that name a phone and have no connection: PAGING and UE INFORMATION TRANSFER.

use super::decide::{Carrier, Evidence, Occasion, decide, radio_kind};
use super::topology::Topology;
use super::unfollowed::{key_of, s_tmsi_of};
use super::{capabilities, setup, supply};
use crate::cache::{self, Alias, Blob, Found, PagingIndex, Track, Update};
use crate::engine::event::Outcome;
use crate::engine::mail::NotFetched;
use crate::engine::observation::{Observation, Observed};
use crate::engine::reporter::About;
use crate::engine::sctp::{Delivery, Replacement, ReplyKey};
use crate::engine::store::Records;
use crate::types::{Access, Key, Kind, Node, Reason};
use crate::wire::ap::values::{self, PagingIdentity};
use crate::wire::ap::{Edit, Field, Pdu, Role, Value};

/// The phone that a message names.
#[inline(always)]
pub fn key_named_by(pdu: &Pdu<'_>, role: Role, node: Node) -> Option<Key> {
    let system = pdu.protocol.system;
    if role != Role::Paging {
        return s_tmsi_of(pdu).map(|guti| key_of(system, guti, node));
    }
    Some(match values::paging_identity(pdu.protocol, pdu.get(Field::PagingIdentity)?)? {
        PagingIdentity::Imsi(imsi) => Key::imsi(system, imsi),
        PagingIdentity::Temporary(s_tmsi) => Key::temporary(system, s_tmsi, node),
    })
}

/// The record under a key, with the evidence beside it.
#[inline(always)]
fn find(
    key: Option<Key>,
    evidence: &mut Evidence,
    node: Node,
    topology: &Topology,
    records: &mut Records,
) -> Result<Found, Reason> {
    let key = key.ok_or(Reason::NoIdentity)?;
    (evidence.imsi, evidence.temporary) = (key.as_imsi(), key.is_temporary().then_some(key));
    let beside =
        |record: &Found| Evidence { core: topology.relation(node, record.node), ..*evidence };
    let rank = |record: &Found| match beside(record).recognises(record) {
        Ok(()) => u8::MAX,
        Err(reason) => 1 + u8::from(reason != Reason::IdentityDiffers),
    };
    let found = if key.is_imsi() {
        records.find(key)
    } else {
        records.find_holder(Alias::Temporary(key), rank)
    };
    let record =
        found.map_err(|NotFetched| Reason::NotFetched)?.ok_or(Reason::UnknownSubscriber)?;
    evidence.core = topology.relation(node, record.node);
    Ok(record)
}

#[inline(always)]
fn beside(
    occasion: Occasion,
    record: &Result<Found, Reason>,
    topology: &Topology,
    records: &Records,
) -> Occasion {
    record.as_ref().map_or(occasion, |record| Occasion {
        held_access: topology.resolve(record.access()),
        withheld: records.shard.withheld(record),
        ..occasion
    })
}

#[inline(always)]
pub fn page(delivery: &mut Delivery<'_, '_>, topology: &Topology, records: &mut Records) {
    let reporter = &mut records.outboxes.reporter;
    if delivery.pdu.has(Field::Paging) && !reporter.is_watched() && reporter.observations.is_none()
    {
        // The counters name neither phone nor kind.
        let (system, cause) = (delivery.system(), delivery.cause);
        reporter.counters.count(system, Outcome::Skipped, Some(Reason::HasCapability), 1);
        return capabilities::report_each(delivery, false, About::nobody(system, &cause), reporter);
    }
    fill_page(delivery, topology, records);
}

#[inline(never)]
fn fill_page(delivery: &mut Delivery<'_, '_>, topology: &Topology, records: &mut Records) {
    let (pdu, protocol, node, cause) =
        (delivery.pdu, delivery.peers.protocol, delivery.peers.core, delivery.cause);
    let first_area = || values::first_paging_area(protocol, pdu.get(Field::PagingAreas)?);
    let access = if pdu.has(Field::NbIot) {
        Access::NbIot
    } else {
        setup::access_in(first_area, delivery, topology, records)
    };
    let occasion = Occasion { access, ..supply::occasion(Carrier::Page, delivery, records) };
    let key = key_named_by(pdu, Role::Paging, node);
    let paging_index = pdu
        .get(Field::PagingIndex)
        .filter(|_| key.is_some_and(Key::is_temporary))
        .and_then(values::paging_index);
    let mut evidence = Evidence {
        core_pool: delivery.association.notes.core_pool,
        paging_index,
        ..Evidence::default()
    };
    let is_observed = records.outboxes.reporter.observations.is_some();
    let record = match occasion.bar(&records.policy.enrich) {
        Some(bar) if !is_observed => Err(bar),
        _ => find(key, &mut evidence, node, topology, records),
    };
    let occasion = beside(occasion, &record, topology, records);
    let decision = decide(
        record.as_ref().map_err(|&reason| reason),
        &evidence,
        &occasion,
        &records.policy.enrich,
    );

    let shown = record.as_ref().ok().filter(|record| {
        (is_observed || records.outboxes.reporter.is_watched())
            && evidence.recognises(record).is_ok()
    });
    let imsi = key.and_then(Key::as_imsi).or(shown.and_then(|record| record.imsi));
    let about = About {
        imsi,
        temporary: key.filter(|key| key.is_temporary()),
        ..About::nobody(protocol.system, &cause)
    };
    let supplied = decision.and_then(|held| {
        let parts = held.paging();
        let (kind, capability) = parts.into_iter().flatten().next().ok_or(Reason::NoCapability)?;
        let value = if protocol.is_ngap() {
            Value::Paging(parts.map(|part| part.map(|(_, octets)| &**octets)))
        } else {
            Value::String(capability)
        };
        let (edits, reply) = (
            &[Edit { place: protocol.place(Role::Paging), value }],
            ReplyKey::Paged(key.map_or(0, Key::id) as u32),
        );
        let is_fragmented = delivery
            .replace(&Replacement { edits, capability, reply, awaits_answer: false }, records)?;
        records.outboxes.reporter.report(
            about,
            Outcome::Enriched,
            None,
            Some((kind, Some(capability))),
        );
        if records.outboxes.reporter.is_watched() {
            parts.into_iter().flatten().skip(1).for_each(|(kind, further)| {
                records.outboxes.reporter.also_enriched(about, kind, further)
            });
        }
        Ok(is_fragmented)
    });
    if is_observed {
        let held = shown.and_then(|record| {
            Some(
                occasion
                    .capabilities(record)
                    .ok()?
                    .paging()
                    .into_iter()
                    .flatten()
                    .next()?
                    .1
                    .clone(),
            )
        });
        observe(delivery, Observed::Page, about, held, supplied, records);
    }
    let Err(reason) = supplied else { return };
    let kind = match (protocol.is_ngap(), access == Access::NbIot) {
        (true, true) => Kind::FiveGsNbIotPaging,
        (true, false) => Kind::FiveGsPagingNr,
        (false, true) => Kind::EpsNbIotPaging,
        (false, false) => Kind::EpsPaging,
    };
    let reported = supply::reported(reason, records);
    records.outboxes.reporter.skipped(about, reported, Some(kind));
    if occasion.has_capability || pdu.has(Field::PagingNr) {
        // A core that pages with the capability needs no help, so its copy is reported and not stored.
        capabilities::report_each(
            delivery,
            access == Access::NbIot,
            about,
            &mut records.outboxes.reporter,
        );
    }
    if let (Ok(record), Some(index), Reason::LinkNotShown) = (&record, paging_index, reason)
        && record.paging_index().is_none()
        && record.tracking.paging_index() != PagingIndex::Seen(index)
        && evidence.is_in_scope(record)
    {
        records.track(record.key, cause, &Track { paged_with: paging_index, ..Track::at(node) });
    }
}

#[cold]
fn observe(
    delivery: &Delivery<'_, '_>,
    what: Observed,
    about: About<'_>,
    held: Option<Blob>,
    supplied: Result<bool, Reason>,
    records: &mut Records,
) {
    let (reason, is_fragmented) = (supplied.err(), supplied == Ok(true));
    records.outboxes.reporter.observe(Observation {
        imsi: about.imsi,
        held,
        reason,
        is_fragmented,
        ..delivery.observation(what)
    });
}

/// TS 36.413 8.6.5, TS 38.413 8.3.10: only NB-IoT cells ask for one.
#[cold]
pub fn information_transfer(
    delivery: &mut Delivery<'_, '_>,
    topology: &Topology,
    records: &mut Records,
) {
    let (pdu, system, node, cause) =
        (delivery.pdu, delivery.system(), delivery.peers.core, delivery.cause);
    let key = key_named_by(pdu, Role::InformationTransfer, node);
    let device = pdu.get(Field::MaskedImeisv).and_then(values::masked_imeisv).unwrap_or(0);
    let mut evidence =
        Evidence { core_pool: delivery.association.notes.core_pool, device, ..Evidence::default() };
    let record = find(key, &mut evidence, node, topology, records);
    let own = record.as_ref().ok().filter(|record| evidence.recognises(record).is_ok());
    let about = About {
        imsi: own.and_then(|record| record.imsi),
        temporary: key,
        ..About::nobody(system, &cause)
    };

    if pdu.has(Field::Radio) {
        let mut update = Update {
            evidence: cache::Evidence { device, ..cache::Evidence::default() },
            ..Update::default()
        };
        capabilities::for_each(delivery, true, |kind, octets| {
            if let Some(octets) = octets.filter(|octets| {
                records.take_in(about, kind, octets, &mut update.parts, &mut update.clear)
            }) {
                records.outboxes.reporter.learned(about, kind, octets);
            }
        });
        if let Some(own) = own {
            records.update(own.key, cause, update);
        } else if record.as_ref().err() == Some(&Reason::UnknownSubscriber) && update.has_content()
        {
            let (new, track) = (
                records.shard.new_anonymous_key(system),
                Some(Track { temporary: key, ..Track::at(node) }),
            );
            records.update(new, cause, Update { track, ..update });
        }
        return;
    }

    let occasion = beside(
        Occasion {
            access: Access::NbIot,
            ..supply::occasion(Carrier::Optional, delivery, records)
        },
        &record,
        topology,
        records,
    );
    let radio = decide(
        record.as_ref().map_err(|&reason| reason),
        &evidence,
        &occasion,
        &records.policy.enrich,
    )
    .and_then(|held| held.radio().ok_or(Reason::NoCapability));
    let supplied = radio.and_then(|capability| {
        let edits = &[Edit {
            place: delivery.peers.protocol.place(Role::InformationTransfer),
            value: Value::String(capability),
        }];
        delivery.replace(
            &Replacement {
                edits,
                capability,
                reply: ReplyKey::Paged(key.map_or(0, Key::id) as u32),
                awaits_answer: false,
            },
            records,
        )
    });
    let reason = supplied.err().map(|reason| supply::reported(reason, records));
    let outcome = if supplied.is_ok() { Outcome::Enriched } else { Outcome::Skipped };
    let added = radio.ok().filter(|_| supplied.is_ok()).map(|capability| &**capability);
    records.outboxes.reporter.report(
        about,
        outcome,
        reason,
        Some((radio_kind(system, true), added)),
    );
    if records.outboxes.reporter.observations.is_some() {
        observe(delivery, Observed::OtherCarrier, about, radio.ok().cloned(), supplied, records);
    }
}
