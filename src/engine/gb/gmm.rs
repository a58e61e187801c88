//! The rules of GMM and BSSGP, at the owner of the TLLI.

use super::procedures::{Claim, State};
use super::record::{TlliRecord, supersedes};
use crate::cache::{Action, Evidence, Flags, Invalidation, MergePolicy, Update};
use crate::engine::counters::Counter;
use crate::engine::mail::OwnerMessage;
use crate::engine::mail::gb::{Observation, TlliEvent};
use crate::engine::reporter::About;
use crate::engine::scope::{is_local, local_key};
use crate::types::{Imsi, Key, Kind, RADIO, Reason, System};
use crate::wire::bssgp::{Cause as AckCause, PduType};
use crate::wire::gmm::{Gmm, Request};

pub fn observe(record: &mut TlliRecord<'_>) {
    let seen = record.seen;
    match seen.event {
        TlliEvent::Pdu(PduType::Update { tag }, _) => {
            record.procedures.await_ack(seen.key, record.records.shard.hash(seen.key), tag)
        }
        TlliEvent::Pdu(PduType::UpdateAck { tag, cause }, _) => acknowledged(record, tag, cause),
        TlliEvent::Pdu(pdu, gmm) => {
            record.locate();
            report(record);
            if pdu.is_uplink() { uplink(record, gmm) } else { downlink(record, gmm) }
        }
        TlliEvent::ChangedTo(new) => {
            record.locate();
            record.moved(Some(new));
        }
        TlliEvent::Retired => record.moved(None),
        TlliEvent::Claimed { rai } => {
            record.for_each_in(Some(rai), |record| record.challenge(Some(rai)))
        }
        TlliEvent::Ended { rai, mark } => record.for_each_in(rai, |record| record.delete(mark)),
        TlliEvent::Assigned => record.assigned(),
        TlliEvent::MayBeAssigned => record.for_each_in(None, |record| {
            if let Some(held) = record.held() {
                record.withhold(&held);
            }
        }),
        TlliEvent::Accepted { rai, target, attach, device } => {
            let held = record
                .locate_in(rai)
                .filter(|held| !held.profile.flags().contains(Flags::CONTESTED));
            let merge_policy = if attach { MergePolicy::Fresh } else { MergePolicy::Continued };
            let update = Update {
                merge_policy,
                evidence: Evidence {
                    imsi: held.and_then(|held| held.imsi),
                    device,
                    ..Evidence::default()
                },
                ..record.teaching()
            };
            record.file_under(target, update);
        }
        TlliEvent::Replaces(old) => begin(record, State::Reallocation(old)),
    }
}

fn begin(record: &mut TlliRecord<'_>, state: State) {
    let seen = record.seen;
    if record.procedures.begin(record.key, seen.cause.peer, seen.cause.stamp, state) {
        record.records.outboxes.reporter.counters[Counter::ProceduresEvicted] += 1;
    }
}

fn report(record: &mut TlliRecord<'_>) {
    let seen = record.seen;
    let mut about = About {
        system: System::Gprs,
        phone: Default::default(),
        cause: &seen.cause,
        imsi: seen.imsi,
        temporary: Some(record.key),
    };
    if record.records.outboxes.reporter.is_watched() {
        about.imsi = match seen.event {
            TlliEvent::Pdu(_, Gmm::Request(request)) if request.attach => request.imsi,
            _ => seen
                .imsi
                .or_else(|| record.procedures.claim(record.key, record.records.now)?.request.imsi)
                .or_else(|| record.held()?.imsi),
        };
    }
    let mark = record.records.outboxes.reporter.decisions;
    for (&kind, blob) in Kind::ALL.iter().zip(&seen.parts) {
        blob.as_ref().inspect(|blob| record.records.outboxes.reporter.learned(about, kind, blob));
    }
    record.records.outboxes.reporter.passed(about, mark);
}

fn uplink(record: &mut TlliRecord<'_>, gmm: Gmm) {
    let seen = record.seen;
    // TS 24.008 4.7.1.5: the old TLLI is invalid once the phone uses the new one.
    let expected = record.procedures.retire_old_tlli(record.key, seen.cause, record.records);
    // A ciphered COMPLETE, or signalling from another cell, may come from the TLLI's next phone.
    let contests = match gmm {
        Gmm::Ciphered { bare } if !expected && is_local(seen.tlli()) => {
            record.held().is_some_and(|held| bare || ![0, seen.cell].contains(&held.cell))
        }
        _ => false,
    };
    match (gmm, record.procedures.claim(record.key, record.records.now)) {
        (Gmm::Request(request), _) => requested(record, request),
        (Gmm::Imsi(imsi), Some(claim)) => {
            let requested = std::mem::take(&mut claim.imsi_is_requested);
            claim.disputed |= claim.request.imsi.map_or(!requested, |first| first != imsi);
            claim.request.imsi = Some(imsi);
            if claim.request.attach {
                record.records.forget(
                    Key::imsi(System::Gprs, imsi),
                    seen.cause,
                    Reason::Attach,
                    None,
                );
            }
        }
        (Gmm::Device(device), Some(claim)) => claim.device = device,
        (Gmm::Detach, _) => detached(record),
        _ if contests => record.contest(),
        (_, Some(_)) => {}
        (gmm, None) => {
            let device = if let Gmm::Device(device) = gmm { device } else { 0 };
            record.apply(Action::Update(Update {
                evidence: Evidence { device, ..Evidence::default() },
                ..record.teaching()
            }));
        }
    }
}

fn requested(record: &mut TlliRecord<'_>, request: Request) {
    let seen = record.seen;
    let old_key = seen.old_key(&request);
    let other_key = old_key.filter(|&old_key| old_key != seen.key);
    let earlier = record
        .procedures
        .claim(record.key, record.records.now)
        .map(std::mem::take)
        .unwrap_or_default();
    let other_imsi = earlier.request.imsi.zip(request.imsi).is_some_and(|(a, b)| a != b);
    let disputed = earlier.disputed
        || other_imsi
        || supersedes(seen.parts[RADIO].as_ref(), earlier.parts[RADIO].as_ref());
    if request.attach {
        // TS 23.060 6.14: the classmark is kept only as long as the phone stays attached.
        record.delete(Invalidation {
            unlink: !is_local(seen.tlli()),
            ..Invalidation::forget(Reason::Attach)
        });
        if let Some(imsi) = request.imsi {
            record.records.forget(Key::imsi(System::Gprs, imsi), seen.cause, Reason::Attach, None);
        }
        if let Some(key) = other_key {
            end_elsewhere(record, key, Some(request.area), Invalidation::forget(Reason::Attach));
        }
    } else {
        record.challenge(None);
        if let Some(key) = other_key {
            let event = TlliEvent::Claimed { rai: request.area };
            record.records.outboxes.note(OwnerMessage::Gb(Observation {
                key,
                event,
                ..seen.clone()
            }));
        }
    }
    let claim = Claim {
        request,
        old_key,
        parts: seen.parts.clone(),
        clear: seen.clear,
        cell: seen.cell,
        disputed,
        ..Claim::default()
    };
    match record.procedures.reply_after(
        record.key,
        record.records.shard.hash(record.key),
        seen.cause.stamp,
    ) {
        Some(imsi) => {
            challenge_imsi(record, imsi, &claim);
            may_keep_p_tmsi(record, old_key, Some(imsi));
        }
        None => begin(record, State::Claim(claim)),
    }
}

/// Deletes under the local TLLI of a phone that has come with another. The deletion is journalled here too.
fn end_elsewhere(record: &mut TlliRecord<'_>, key: Key, rai: Option<u64>, mark: Invalidation) {
    let seen = record.seen;
    record.records.shard.announce(key, None, seen.cause.stamp);
    // An observation whose key has the SGSN's node is of any of its areas.
    let sgsn = if rai.is_some() { seen.sgsn } else { key.node };
    let ended = Observation { sgsn, ..seen.passed_on(key, TlliEvent::Ended { rai, mark }) };
    record.records.outboxes.note(OwnerMessage::Gb(ended));
}

/// After an unread accept, a phone from another routeing area may use its old P-TMSI in this one.
fn may_keep_p_tmsi(record: &mut TlliRecord<'_>, old_key: Option<Key>, imsi: Option<Imsi>) {
    if let Some(old_key) = old_key.filter(|old_key| old_key.node != record.seen.area) {
        record.tell(
            local_key(old_key.id() as u32, record.seen.area),
            TlliEvent::MayBeAssigned,
            imsi,
        );
    }
}

/// As [`TlliRecord::challenge`], for a record that may be filed under a TLLI that the request did not name.
fn challenge_imsi(record: &mut TlliRecord<'_>, imsi: Imsi, claim: &Claim) {
    let seen = record.seen;
    record.records.outboxes.note(OwnerMessage::Gb(Observation {
        key: Key::imsi(System::Gprs, imsi),
        event: TlliEvent::Claimed { rai: claim.request.area },
        parts: claim.parts.clone(),
        clear: claim.clear,
        ..seen.clone()
    }));
}

fn detached(record: &mut TlliRecord<'_>) {
    let seen = record.seen;
    let mark =
        Invalidation { unlink: true, set: Flags::DETACHED, ..Invalidation::forget(Reason::Detach) };
    let imsi = record.held().and_then(|held| held.imsi);
    let claim = record.procedures.claim(record.key, record.records.now);
    let claimed = claim.map(|claim| (claim.old_key, claim.request.area));
    record.delete(mark);
    record.procedures.end(record.key);

    // A foreign TLLI names a P-TMSI, but not the routeing area in which that is the phone's.
    match (seen.native(), claimed, imsi) {
        (Some(_), Some((Some(old_key), rai)), _) => end_elsewhere(record, old_key, Some(rai), mark),
        (None, ..) | (_, Some(_), _) => {}
        (Some(_), None, Some(imsi)) => {
            record.records.mark(Key::imsi(System::Gprs, imsi), seen.cause, mark)
        }
        (Some(native), None, None) => end_elsewhere(record, native, None, mark),
    }
}

fn downlink(record: &mut TlliRecord<'_>, gmm: Gmm) {
    let seen = record.seen;
    let local = is_local(seen.tlli());
    if let (Gmm::Accept(_) | Gmm::Ciphered { .. }, Some(imsi)) = (gmm, seen.imsi) {
        record.procedures.note_reply(
            record.key,
            record.records.shard.hash(record.key),
            seen.cause.stamp,
            imsi,
        );
    }
    match (gmm, record.procedures.claim(record.key, record.records.now)) {
        (Gmm::Detach, _) => detached(record),
        (Gmm::Reject, claim) => {
            // A rejected claim on a local TLLI may have been an impostor's, and leaves its record be.
            if claim.is_none() || !local {
                record
                    .delete(Invalidation { unlink: true, ..Invalidation::forget(Reason::Detach) });
            }
            record.procedures.end(record.key);
        }
        (Gmm::Accept(p_tmsi), Some(_)) => accepted(record, p_tmsi, true),
        // Ciphering starts only once the phone that chose the TLLI has authenticated.
        (Gmm::Ciphered { .. }, Some(_)) if !local => accepted(record, None, false),
        (Gmm::Accept(Some(p_tmsi)) | Gmm::Reallocation(p_tmsi), _) => {
            record.hand_over(local_key(p_tmsi, seen.area), record.teaching())
        }
        (_, Some(claim)) => {
            if let Gmm::Challenge { for_imsi: true } = gmm {
                (claim.imsi_is_requested, claim.old_key) = (true, None);
            }
            let so_far = claim.clone();
            claim.stated = seen.imsi.or(claim.stated);
            stated_during(record, &so_far);
        }
        (Gmm::Challenge { .. }, None) if !local => record.serve_for_now(seen.imsi, &seen.parts),
        (_, None) => record.teach(),
    }
}

/// What the SGSN says of a TLLI while a claim is open. Under ciphering its accept is one such message.
fn stated_during(record: &mut TlliRecord<'_>, claim: &Claim) {
    let seen = record.seen;
    if let Some(imsi) = seen.imsi.filter(|&imsi| Some(imsi) != claim.stated) {
        challenge_imsi(record, imsi, claim);
    }
    if !is_local(seen.tlli()) {
        return record.serve_for_now(seen.imsi, &seen.parts);
    }
    // Until it has accepted, the SGSN may only be repeating the phone's claim.
    let mut update = record.teaching();
    if claim.disputed || !supersedes(seen.parts[RADIO].as_ref(), claim.parts[RADIO].as_ref()) {
        update.parts[RADIO] = None;
        if claim.request.attach || claim.request.imsi.is_some() {
            let held = record.held().and_then(|held| held.imsi);
            if held.zip(seen.imsi).is_some_and(|(a, b)| a != b) {
                record.contest();
            }
            return;
        }
    }
    record.apply(Action::Update(update));
}

fn accepted(record: &mut TlliRecord<'_>, p_tmsi: Option<u32>, readable: bool) {
    let seen = record.seen;
    let since = record
        .procedures
        .get(record.key, record.records.now)
        .map_or(0, |procedure| procedure.since);
    let Some(State::Claim(claim)) = record.procedures.end(record.key) else {
        return;
    };
    // The request that is accepted may have been lost, and this one left by another phone.
    let request = claim.request;
    let disputed = claim.disputed
        || record.records.shard.has_lost(record.key, since)
        || request.imsi.zip(seen.imsi).is_some_and(|(a, b)| a != b);
    let kept = claim.old_key.filter(|_| readable && !disputed).map(|key| key.id() as u32);
    let target = p_tmsi.or(kept).map_or(record.key, |p_tmsi| local_key(p_tmsi, seen.area));
    let mut update = record.teaching();
    update.merge_policy = if request.attach { MergePolicy::Fresh } else { MergePolicy::Continued };
    update.unset = Flags::TRANSIENT | Flags::CONTESTED | Flags::DETACHED;
    if request.emergency {
        // TS 23.060 5.10: an emergency attach may be accepted without authentication.
        record.serve_for_now(seen.imsi, &claim.parts);
        return record.records.mark(
            target,
            seen.cause,
            Invalidation { unlink: true, ..Invalidation::forget(Reason::IdentityReused) },
        );
    }
    if !disputed {
        let sgsn_differs = supersedes(seen.parts[RADIO].as_ref(), claim.parts[RADIO].as_ref())
            || claim.parts[RADIO].is_none();
        (update.parts, update.clear, update.cell) = (claim.parts, claim.clear, claim.cell);
        if sgsn_differs {
            update.parts[RADIO].clone_from(&seen.parts[RADIO]);
        }
        update.evidence = Evidence {
            imsi: seen.imsi.or(request.imsi).or(claim.stated),
            device: claim.device,
            ..Evidence::default()
        };
    }
    if !readable {
        may_keep_p_tmsi(record, claim.old_key, update.evidence.imsi);
    }
    match claim
        .old_key
        .filter(|&old_key| old_key != seen.key && update.evidence.imsi.is_none() && !disputed)
    {
        Some(key) => {
            let event = TlliEvent::Accepted {
                rai: request.area,
                target,
                attach: request.attach,
                device: claim.device,
            };
            record.records.outboxes.note(OwnerMessage::Gb(Observation {
                key,
                event,
                parts: update.parts,
                clear: update.clear,
                cell: update.cell,
                ..seen.clone()
            }));
        }
        None => record.hand_over(target, update),
    }
}

fn acknowledged(record: &mut TlliRecord<'_>, tag: u8, cause: AckCause) {
    let seen = record.seen;
    if !record.procedures.take_ack(record.key, record.records.shard.hash(record.key), tag) {
        let about = About {
            system: System::Gprs,
            phone: Default::default(),
            cause: &seen.cause,
            imsi: seen.imsi,
            temporary: Some(record.key),
        };
        return record.records.outboxes.reporter.skipped(about, Reason::TagMismatch, None);
    }
    record.locate();
    if cause == AckCause::Ok {
        report(record);
        downlink(record, Gmm::Other);
    } else if record.held().is_some() {
        record.delete(Invalidation {
            unlink: cause == AckCause::TlliUnknown,
            ..Invalidation::forget(Reason::SgsnDenies)
        });
    }
}
