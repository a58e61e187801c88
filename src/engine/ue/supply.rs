//! Adds what `decide` allows to a core message of a connection.

use super::decide::{Capabilities, Carrier, Evidence, Occasion, decide, radio_kind, refresh_age};
use super::handler::ConnectionHandler;
use crate::cache::{Flags, Found, Invalidation, Tracking};
use crate::engine::event::Outcome;
use crate::engine::observation::{Observation, Observed};
use crate::engine::sctp::{Delivery, Replacement, ReplyKey};
use crate::engine::store::Records;
use crate::types::{Access, Kind, Reason};
use crate::wire::ap::{Edit, Field, INACTIVE_ASSISTANCE, PAGING_IN_CONTEXT_SETUP, Value, inactive};
use smallvec::SmallVec;

/// A refresh that brings no report is tried again after this part of the period.
const RETRIES_PER_PERIOD: u32 = 24;

/// What the message itself says.
#[inline(always)]
pub fn occasion(carrier: Carrier, delivery: &Delivery<'_, '_>, records: &Records) -> Occasion {
    let pdu = delivery.pdu;
    Occasion {
        carrier,
        has_capability: pdu.has(if carrier == Carrier::Page {
            Field::Paging
        } else {
            Field::Radio
        }),
        has_capability_id: pdu.has(Field::CapabilityId),
        is_malformed: !pdu.is_whole,
        requests_report: pdu.has(Field::CapabilityInfoRequest),
        is_tap: !records.decides(),
        now: records.now,
        ..Occasion::default()
    }
}

/// The reason in events and counters. A tap's are the same whether it is audited or not.
#[inline(always)]
pub fn reported(reason: Reason, records: &Records) -> Reason {
    use Reason::{HasCapability, HasCapabilityId, Malformed, Non3gpp};
    let is_own =
        records.inline || matches!(reason, HasCapability | HasCapabilityId | Malformed | Non3gpp);
    if is_own { reason } else { Reason::Disabled }
}

/// How the core's copy of the radio capability stands to the record's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CoreCopy {
    Absent,
    AsHeld,
    Truncated,
    Other,
}

/// Gives the time of report that the record is to have, if that changes.
#[inline(always)]
pub fn supply(
    handler: &mut ConnectionHandler<'_>,
    delivery: &mut Delivery<'_, '_>,
    carrier: Carrier,
    record: Result<&Found, Reason>,
    copy: CoreCopy,
) -> Option<u32> {
    let phone = &handler.connection.phone;
    let access = handler.topology.resolve(phone.access);
    let mut occasion = Occasion {
        access,
        is_truncated: copy == CoreCopy::Truncated,
        procedure_forbids: phone.forbids_supply(),
        ..occasion(carrier, delivery, handler.records)
    };
    let mut evidence = Evidence { is_own: true, ..Evidence::default() };
    if let Ok(record) = record {
        (occasion.held_access, occasion.withheld) =
            (handler.topology.resolve(record.access()), handler.records.shard.withheld(record));
        evidence.core = handler.topology.relation(handler.connection.node, record.node);
    }
    // A core that keeps the radio capability may still drop the one for paging.
    let adds_paging = delivery.pdu.protocol.is_ngap()
        && carrier == Carrier::ContextSetup
        && handler.records.policy.enrich.paging;
    let keeps_radio = copy == CoreCopy::AsHeld && adds_paging && lacks_paging(delivery);
    occasion.is_truncated |= keeps_radio;

    let kind = radio_kind(handler.connection.system, access == Access::NbIot);
    let decision = decide(record, &evidence, &occasion, &handler.records.policy.enrich);
    let supplied = match decision {
        Ok(held) => {
            add(handler, delivery, carrier, held, (!keeps_radio).then_some(kind), adds_paging)
        }
        Err(reason) => Err(reason),
    };
    let reason = supplied.err().map(|reason| match copy {
        CoreCopy::Truncated if reason == Reason::Fragmented => Reason::CutOff,
        CoreCopy::AsHeld => Reason::HasCapability,
        _ => reason,
    });
    if let Some(reason) = reason.map(|reason| reported(reason, handler.records)) {
        handler.report(Outcome::Skipped, Some(reason), |reporter, about| {
            reporter.skipped(about, reason, Some(kind))
        });
    }
    if handler.records.outboxes.reporter.observations.is_some() {
        observe(handler, delivery, &{ occasion }, record.ok(), reason, supplied == Ok(true));
    }

    let record = record.ok().filter(|_| decision.is_err())?;
    if occasion.shows_deletion(record, &evidence) {
        // If it omits the capability again after a fresh report, it does not keep it.
        handler.records.mark(
            record.key,
            *handler.cause,
            Invalidation { unset: Flags::SUPPLIED, ..Invalidation::forget(Reason::CoreOmitted) },
        );
    }
    let (policy, now) = (&handler.records.policy.enrich, Tracking::seconds(occasion.now));
    (reason == Some(Reason::Refresh) && handler.records.inline).then(|| {
        now.saturating_sub(refresh_age(record.key, policy))
            + policy.refresh_s.div_ceil(RETRIES_PER_PERIOD)
    })
}

#[inline(always)]
fn lacks_paging(delivery: &Delivery<'_, '_>) -> bool {
    !delivery.pdu.has(Field::Paging) || delivery.pdu.has(Field::InactiveAssistance)
}

/// Adds the radio capability, which is of `kind`, and on N2 the paging capability. True if that takes fragments.
#[inline(always)]
fn add(
    handler: &mut ConnectionHandler<'_>,
    delivery: &mut Delivery<'_, '_>,
    carrier: Carrier,
    held: Capabilities<'_>,
    kind: Option<Kind>,
    adds_paging: bool,
) -> Result<bool, Reason> {
    let radio = held.radio().ok_or(Reason::NoCapability)?;
    let edit = [Edit {
        place: delivery.pdu.protocol.place(delivery.message().role),
        value: Value::String(radio),
    }];
    let reply = ReplyKey::Connection(handler.connection.ran_id().unwrap_or_default());
    let replacement = Replacement {
        edits: &edit[..usize::from(kind.is_some())],
        capability: radio,
        reply,
        awaits_answer: matches!(carrier, Carrier::ContextSetup | Carrier::Check),
    };
    let with_paging = if adds_paging && lacks_paging(delivery) {
        add_with_paging(handler.records, delivery, &replacement, &held.paging_octets())
    } else {
        None
    };
    let is_fragmented = match (with_paging, kind) {
        (Some(is_fragmented), _) => is_fragmented,
        (None, Some(_)) => delivery.replace(&replacement, handler.records)?,
        (None, None) => return Err(Reason::HasCapability),
    };
    handler.report(Outcome::Enriched, None, move |reporter, about| {
        let paging = held.paging().into_iter().flatten().filter(|_| with_paging.is_some());
        let mut added = kind.map(|kind| (kind, radio)).into_iter().chain(paging);
        added.next().inspect(|&(kind, first)| {
            reporter.report(about, Outcome::Enriched, None, Some((kind, Some(first))))
        });
        added.for_each(|(kind, further)| reporter.also_enriched(about, kind, further));
    });
    Ok(is_fragmented)
}

/// None if there is no paging capability, or it cannot be added.
#[inline(always)]
fn add_with_paging(
    records: &mut Records,
    delivery: &mut Delivery<'_, '_>,
    radio: &Replacement<'_>,
    parts: &[Option<&[u8]>; 3],
) -> Option<bool> {
    parts.iter().any(Option::is_some).then_some(())?;
    let paging = Edit { place: &PAGING_IN_CONTEXT_SETUP, value: Value::Paging(parts) };
    match (delivery.pdu.get(Field::InactiveAssistance), radio.edits) {
        (None, &[edit]) if !delivery.pdu.has(Field::Paging) => {
            delivery.replace(&Replacement { edits: &[edit, paging], ..*radio }, records).ok()
        }
        (assistance, _) => add_with_assistance(records, delivery, radio, paging, assistance),
    }
}

/// TS 38.413 9.2.2.1 and 9.3.1.15: a radio node pages an inactive phone itself.
#[inline(never)]
fn add_with_assistance(
    records: &mut Records,
    delivery: &mut Delivery<'_, '_>,
    radio: &Replacement<'_>,
    paging: Edit<'_>,
    old: Option<&[u8]>,
) -> Option<bool> {
    let mut assistance = std::mem::take(&mut records.buffer);
    assistance.clear();
    let is_new = old
        .and_then(|old| inactive::add_paging_capability(old, &paging.value, &mut assistance))
        .is_some();
    let first =
        is_new.then_some(Edit { place: &INACTIVE_ASSISTANCE, value: Value::Encoded(&assistance) });
    let last = (!delivery.pdu.has(Field::Paging)).then_some(paging);
    let edits: SmallVec<[Edit<'_>; 3]> =
        first.into_iter().chain(radio.edits.iter().copied()).chain(last).collect();
    let added = (edits.len() > radio.edits.len())
        .then(|| delivery.replace(&Replacement { edits: &edits, ..*radio }, records));
    drop(edits);
    records.buffer = assistance;
    added?.ok()
}

#[cold]
fn observe(
    handler: &mut ConnectionHandler<'_>,
    delivery: &Delivery<'_, '_>,
    occasion: &Occasion,
    record: Option<&Found>,
    reason: Option<Reason>,
    is_fragmented: bool,
) {
    let what = if occasion.carrier == Carrier::ContextSetup {
        Observed::ContextSetup
    } else {
        Observed::OtherCarrier
    };
    let held = record.and_then(|record| occasion.capabilities(record).ok()?.radio().cloned());
    let keeps_tunnel = handler.connection.phone.keeps_tunnel;
    let seen = handler.observation(what, delivery);
    let is_fragmented = is_fragmented || seen.is_fragmented;
    let observation = Observation { held, reason, is_fragmented, keeps_tunnel, ..seen };
    handler.records.outboxes.reporter.observe(observation);
}
