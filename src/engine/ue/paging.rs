//! Core messages that name a phone and have no connection: PAGING and UE INFORMATION TRANSFER.

use super::decide::{Capabilities, Carrier, Evidence, Occasion, decide, radio_kind};
use super::topology::Topology;
use super::unfollowed::{key_of, s_tmsi_of};
use super::{capabilities, setup, supply};
use crate::cache::{self, Alias, Blob, Found, PagingIndex, Track, Update};
use crate::engine::event::Outcome;
use crate::engine::mail::NotFetched;
use crate::engine::observation::{Observation, Observed};
use crate::engine::reporter::About;
use crate::engine::sctp::{Association, Delivery, Incoming, Replacement, ReplyKey};
use crate::engine::store::Records;
use crate::types::{Access, Key, Kind, Node, Reason, Stamp, System};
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

/// Puts the record under a key into `found`, and the evidence beside it.
#[inline(always)]
fn find<'a>(
    key: Option<Key>,
    found: &'a mut Option<Found>,
    evidence: &mut Evidence,
    node: Node,
    topology: &Topology,
    records: &mut Records,
) -> Result<&'a Found, Reason> {
    let key = key.ok_or(Reason::NoIdentity)?;
    (evidence.imsi, evidence.temporary) = (key.as_imsi(), key.is_temporary().then_some(key));
    let Evidence { temporary, core_pool, device, paging_index, .. } = *evidence;
    let rank = move |record: &Found| {
        let core = topology.relation(node, record.node);
        let beside =
            Evidence { temporary, core_pool, device, paging_index, core, ..Evidence::default() };
        beside
            .recognises(record)
            .map_or_else(|reason| 1 + u8::from(reason != Reason::IdentityDiffers), |()| 3)
    };
    let fetched = if key.is_imsi() {
        std::hint::cold_path();
        records.find(key).map(|record| *found = record)
    } else {
        records.find_holder(Alias::Temporary(key), found, rank)
    };
    fetched.map_err(|NotFetched| Reason::NotFetched)?;
    let record = found.as_ref().ok_or(Reason::UnknownSubscriber)?;
    evidence.core = topology.relation(node, record.node);
    Ok(record)
}

#[inline(always)]
fn beside(
    occasion: Occasion,
    record: Result<&Found, Reason>,
    topology: &Topology,
    records: &Records,
) -> Occasion {
    let Ok(record) = record else { return occasion };
    Occasion {
        held_access: topology.resolve(record.access()),
        withheld: records.shard.withheld(record),
        ..occasion
    }
}

/// Counts a page that has the core's capability, while nobody watches. False for any other.
#[inline(always)]
pub fn count_if_filled(pdu: &Pdu<'_>, records: &mut Records) -> bool {
    let (reporter, system) = (&mut records.outboxes.reporter, pdu.protocol.system);
    let is_filled = pdu.has(Field::Paging) && pdu.is_short() && reporter.observations.is_none();
    if is_filled {
        reporter.counters.count(system, Outcome::Skipped, Some(Reason::HasCapability), 1);
        reporter.counters.count(system, Outcome::Learned, None, capabilities::count(pdu));
    }
    is_filled
}

/// What was decided for the last page. That holds for the same page to the next radio node.
#[derive(Default)]
pub struct LastPage {
    /// Of its cause. Whatever might change a record has a stamp of its own.
    stamp: Stamp,
    /// All that its association had to do with the decision.
    setting: (Node, Option<u64>, bool),
    /// Why nothing was to be added; none if something was.
    reason: Option<Reason>,
    key: Option<Key>,
    access: Access,
    held_access: Access,
    record: Option<Found>,
}

impl LastPage {
    #[inline(always)]
    fn setting(core: Node, association: &Association) -> (Node, Option<u64>, bool) {
        (core, association.notes.core_pool, association.notes.is_wideband)
    }

    /// Treats a usual page as the last, if that was the same page in the same setting. If not, gives it back.
    #[inline(always)]
    pub fn repeat<'a, 'b>(
        &mut self,
        incoming: Incoming<'a, 'b>,
        records: &mut Records,
    ) -> Option<Incoming<'a, 'b>> {
        if !incoming.is_repeat
            || self.stamp != records.last_stamp()
            || self.setting != Self::setting(incoming.core(), incoming.association)
        {
            return Some(incoming);
        }
        match self.reason {
            Some(reason) => count(incoming.pdu.protocol.system, Err(reason), records),
            None => incoming.open(records, |delivery, records| self.add_again(delivery, records)),
        }
        None
    }

    /// Lets go of the record, so that its capabilities can be freed.
    #[inline]
    pub fn end(&mut self) {
        (self.stamp, self.record) = (0, None);
    }

    #[inline(never)]
    fn add_again(&mut self, delivery: &mut Delivery<'_, '_>, records: &mut Records) {
        self.stamp = delivery.cause.stamp;
        let occasion =
            Occasion { access: self.access, held_access: self.held_access, ..Occasion::default() };
        let supplied = match self.record.as_ref().map(|record| occasion.capabilities(record)) {
            Some(Ok(held)) => add_to_page(delivery, held, self.key, records),
            _ => Err(Reason::NoCapability),
        };
        count(delivery.system(), supplied, records);
    }
}

#[inline(always)]
fn count(system: System, supplied: Result<bool, Reason>, records: &mut Records) {
    let reason = supplied.err().map(|reason| supply::reported(reason, records));
    let outcome = if reason.is_none() { Outcome::Enriched } else { Outcome::Skipped };
    records.outboxes.reporter.counters.count(system, outcome, reason, 1);
}

#[inline(always)]
pub fn page(
    delivery: &mut Delivery<'_, '_>,
    last: &mut LastPage,
    topology: &Topology,
    records: &mut Records,
) {
    let (pdu, protocol, node) = (delivery.pdu, delivery.pdu.protocol, delivery.core);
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
    let (is_observed, found) = (records.outboxes.reporter.observations.is_some(), &mut last.record);
    *found = None;
    let record = match occasion.bar(&records.policy.enrich) {
        Some(bar) if !is_observed => Err(bar),
        _ => find(key, found, &mut evidence, node, topology, records),
    };
    let occasion = beside(occasion, record, topology, records);
    let decision = decide(record, &evidence, &occasion, &records.policy.enrich);
    let supplied = match decision {
        Ok(held) => add_to_page(delivery, held, key, records),
        Err(reason) => Err(reason),
    };

    if is_observed
        || records.outboxes.reporter.is_watched()
        || pdu.has_any([Field::Paging, Field::PagingNr])
    {
        std::hint::cold_path();
        let shown = record.ok().filter(|record| evidence.recognises(record).is_ok());
        let held = shown.and_then(|record| occasion.capabilities(record).ok());
        let imsi = key.and_then(Key::as_imsi).or(shown.and_then(|record| record.imsi));
        let about =
            About { imsi, temporary: key.filter(|key| key.is_temporary()), ..delivery.nobody() };
        report_page(delivery, about, access == Access::NbIot, held, supplied, records);
    } else {
        count(protocol.system, supplied, records);
        // Where a page names no area, its access is that of its association.
        if pdu
            .get(Field::PagingAreas)
            .is_some_and(|areas| values::first_paging_area(protocol, areas).is_some())
        {
            (last.stamp, last.setting) =
                (delivery.cause.stamp, LastPage::setting(node, delivery.association));
            (last.reason, last.key) = (decision.err(), key);
            (last.access, last.held_access) = (access, occasion.held_access);
        }
    }
    if let (Ok(record), Some(index), Err(Reason::LinkNotShown)) = (record, paging_index, supplied)
        && record.paging_index().is_none()
        && record.tracking.paging_index() != PagingIndex::Seen(index)
        && evidence.is_in_scope(record)
    {
        records.track(
            record.key,
            delivery.cause,
            Track { paged_with: paging_index, ..Track::at(node) },
        );
    }
}

/// True if that takes fragments.
#[inline(always)]
fn add_to_page(
    delivery: &mut Delivery<'_, '_>,
    held: Capabilities<'_>,
    key: Option<Key>,
    records: &mut Records,
) -> Result<bool, Reason> {
    let (protocol, [first, second, third]) = (delivery.pdu.protocol, held.paging());
    let (_, capability) = first.or(second).or(third).ok_or(Reason::NoCapability)?;
    let parts;
    let value = if protocol.is_ngap() {
        parts = held.paging_octets();
        Value::Paging(&parts)
    } else {
        Value::String(capability)
    };
    let edits = &[Edit { place: protocol.place(Role::Paging), value }];
    let reply = ReplyKey::Paged(key.map_or(0, Key::id) as u32);
    delivery.replace(&Replacement { edits, capability, reply, awaits_answer: false }, records)
}

/// `held` is what the record has, if it is shown to be the paged phone's.
#[cold]
fn report_page(
    delivery: &mut Delivery<'_, '_>,
    about: About<'_>,
    is_nb_iot: bool,
    held: Option<Capabilities<'_>>,
    supplied: Result<bool, Reason>,
    records: &mut Records,
) {
    let mut parts = held.iter().flat_map(Capabilities::paging).flatten();
    let first = parts.next();
    if records.outboxes.reporter.observations.is_some() {
        let held = first.map(|(_, capability)| capability.clone());
        observe(delivery, Observed::Page, about, held, supplied, records);
    }
    let reason = supplied.err().map(|reason| supply::reported(reason, records));
    let (reporter, pdu) = (&mut records.outboxes.reporter, delivery.pdu);
    let Some(reason) = reason else {
        let first = first.map(|(kind, capability)| (kind, Some(&**capability)));
        reporter.report(about, Outcome::Enriched, None, first);
        return parts.for_each(|(kind, further)| reporter.also_enriched(about, kind, further));
    };
    let kind = match (pdu.protocol.is_ngap(), is_nb_iot) {
        (true, true) => Kind::FiveGsNbIotPaging,
        (true, false) => Kind::FiveGsPagingNr,
        (false, true) => Kind::EpsNbIotPaging,
        (false, false) => Kind::EpsPaging,
    };
    reporter.skipped(about, reason, Some(kind));
    if pdu.has_any([Field::Paging, Field::PagingNr]) {
        // A core that pages with the capability needs no help, so its copy is reported and not stored.
        capabilities::report_each(delivery, is_nb_iot, about, reporter);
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
        (delivery.pdu, delivery.system(), delivery.core, *delivery.cause);
    let key = key_named_by(pdu, Role::InformationTransfer, node);
    let device = pdu.get(Field::MaskedImeisv).and_then(values::masked_imeisv).unwrap_or(0);
    let mut evidence =
        Evidence { core_pool: delivery.association.notes.core_pool, device, ..Evidence::default() };
    let found = &mut None;
    let record = find(key, found, &mut evidence, node, topology, records);
    let own = record.ok().filter(|record| evidence.recognises(record).is_ok());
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
        capabilities::for_each_apart(delivery, true, &mut |kind, octets| {
            if let Some(octets) = octets.filter(|octets| {
                records.take_in(about, kind, octets, &mut update.parts, &mut update.clear)
            }) {
                records.outboxes.reporter.learned(about, kind, octets);
            }
        });
        if let Some(own) = own {
            records.update(own.key, cause, update);
        } else if record.err() == Some(Reason::UnknownSubscriber) && update.has_content() {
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
        record,
        topology,
        records,
    );
    let radio = decide(record, &evidence, &occasion, &records.policy.enrich)
        .and_then(|held| held.radio().ok_or(Reason::NoCapability));
    let supplied = radio.and_then(|capability| {
        let edits = &[Edit {
            place: delivery.pdu.protocol.place(Role::InformationTransfer),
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
