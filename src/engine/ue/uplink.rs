//! What the radio side says: the phone's claims, its capabilities, and the signals that delete them.

use super::handler::ConnectionHandler;
use super::unfollowed::{forget_each, key_of, nas_of, s_tmsi_of};
use super::{identity, setup};
use crate::cache::{self, Flags, Invalidation, TunnelChange};
use crate::engine::mail::phone::{Acceptance, Procedure, RecordLink, Seen};
use crate::engine::observation::{Observation, Observed};
use crate::engine::sctp::{Delivery, precedes};
use crate::types::{Access, Imsi, Key, NasCount, Reason, System};
use crate::wire::ap::{Field, values};
use crate::wire::nas::{self, Guti, Nas, Request, SecurityHeader};

/// Why a request deletes the stored capability, if it does.
#[inline(always)]
fn deletion(system: System, request: &Request) -> Option<Reason> {
    use nas::Procedure::{Attach, Emergency, Mobility};
    match (request.procedure, system) {
        // TS 23.501 5.4.4.1.
        (Attach | Emergency, System::FiveGs) => Some(Reason::InitialRegistration),
        // TS 23.401 5.11.2.
        (Attach | Emergency, _) => Some(Reason::Attach),
        // TS 24.301 5.5.3.2.2: the first TAU after a GERAN or UTRAN attach sets the same flag.
        _ if request.capability_update => Some(Reason::CapabilityUpdate),
        (Mobility, _) if request.from_epc => Some(Reason::FromEpc),
        (Mobility, _) if request.from_5gs => Some(Reason::From5gs),
        (Mobility, _) if request.hidden => Some(Reason::UnreadableRegistration),
        _ => None,
    }
}

/// TS 23.501 5.4.4.1 deletes at deregistration. TS 23.401 5.11.2 keeps until the next attach.
pub fn detach_mark(system: System) -> Invalidation {
    let forget = (system == System::FiveGs).then_some(Reason::Detach);
    Invalidation { forget, ..Invalidation::flags(Flags::DETACHED, Flags::empty()) }
}

#[inline(always)]
pub fn take_location(handler: &mut ConnectionHandler<'_>, delivery: &mut Delivery<'_, '_>) {
    if let Some(access) = setup::access_of(delivery, handler.topology, handler.records) {
        handler.phone().access = access;
    }
}

#[inline(always)]
pub fn initial_message(handler: &mut ConnectionHandler<'_>, delivery: &mut Delivery<'_, '_>) {
    take_location(handler, delivery);
    handler.connection.nas_tsns[1] = Some(delivery.tsn());
    let octets = nas_of(delivery.pdu).unwrap_or_default();
    match nas::service_request(handler.connection.system, octets) {
        Some((request, count)) => take_claim(handler, delivery, &request, count),
        None => other_first_message(handler, delivery, octets),
    }
    // TS 36.413 9.1.7.1: the eNB may give the QMC capability here.
    if delivery.pdu.has(Field::Qmc) {
        std::hint::cold_path();
        handler.learn(delivery, true);
    }
}

/// Notes whom a connection's first request names.
#[inline(always)]
fn take_claim(
    handler: &mut ConnectionHandler<'_>,
    delivery: &Delivery<'_, '_>,
    request: &Request,
    count: NasCount,
) {
    let (system, node, phone) =
        (handler.connection.system, handler.connection.node, &mut handler.connection.phone);
    (phone.acceptance, phone.imsi, phone.guti) =
        (Acceptance::Claimed, request.imsi, cache::Guti::Unchanged);
    if let Some(guti) = named_by(request, delivery) {
        phone.temporary = Some(key_of(system, guti, node));
        phone.core_pool = guti.core_pool.or(delivery.association.notes.core_pool);
        if let Some(core_pool) = guti.core_pool {
            phone.seen.set(
                Seen::ROAMS,
                !handler.topology.serves(node, core_pool, (guti.s_tmsi >> 32) as u16),
            );
        }
    }
    if request.control_plane || phone.access == Access::NbIot {
        phone.seen |= Seen::AWAITS_CAPABILITY_IN_NAS;
    }
    if phone.access != Access::Non3gpp {
        phone.count = request
            .key_set
            .filter(|_| count.is_known())
            .map_or(count, |key_set| count.with_key_set(key_set));
        phone.request_count = phone.count;
    }
}

#[inline(always)]
fn named_by(request: &Request, delivery: &Delivery<'_, '_>) -> Option<Guti> {
    match request.guti {
        None if request.by_s_tmsi => s_tmsi_of(delivery.pdu),
        guti => guti,
    }
}

#[inline(never)]
fn other_first_message(
    handler: &mut ConnectionHandler<'_>,
    delivery: &Delivery<'_, '_>,
    octets: &[u8],
) {
    let (system, node, s_tmsi) =
        (handler.connection.system, handler.connection.node, s_tmsi_of(delivery.pdu));
    let is_3gpp = handler.connection.phone.access != Access::Non3gpp;
    if let Nas::Request(request) = &mut nas::parse(system, octets, true, None) {
        take_claim(handler, delivery, request, nas::security_header(system, octets).count);
        if is_3gpp && (request.procedure != nas::Procedure::Other || request.capability_update) {
            if system == System::FiveGs && request.procedure == nas::Procedure::Mobility {
                handler.phone().procedure = Procedure::MayDelete;
            }
            request.guti = named_by(request, delivery);
            requested(handler, request, s_tmsi);
        }
    } else if is_3gpp {
        // It may have been any request at all.
        forget_each(
            handler.records,
            system,
            [s_tmsi, None, None],
            node,
            *handler.cause,
            Reason::Malformed,
        );
    }
}

fn requested(handler: &mut ConnectionHandler<'_>, request: &Request, s_tmsi: Option<Guti>) {
    let (system, node, cause) =
        (handler.connection.system, handler.connection.node, *handler.cause);
    if let Some(reason) = deletion(system, request) {
        begin_afresh(handler, reason);
        let phone = &handler.connection.phone;
        let other = |guti: Option<Guti>| {
            guti.filter(|&guti| Some(key_of(system, guti, node)) != phone.temporary)
        };
        forget_each(
            handler.records,
            system,
            [request.guti, request.additional, s_tmsi].map(other),
            node,
            cause,
            reason,
        );
        if let Some(imsi) = request.imsi.filter(|_| request.imsi != phone.imsi) {
            handler.records.forget(Key::imsi(system, imsi), cause, reason, None);
        }
    }
    match request.procedure {
        nas::Procedure::Detach => handler.mark(detach_mark(system)),
        // TS 23.401 4.3.12, TS 23.501 5.16.4: the core may accept it without authentication.
        nas::Procedure::Emergency => handler.phone().disbelieve(),
        _ => {}
    }
}

fn begin_afresh(handler: &mut ConnectionHandler<'_>, reason: Reason) {
    handler.forget(reason);
    let phone = handler.phone();
    phone.procedure = Procedure::Deletes(reason);
    phone.seen.set(Seen::STALE_RECORD, matches!(phone.record, RecordLink::Own(_)));
}

/// Follows the uplink sequence number, and what the message says of the GUTI.
#[inline(always)]
fn count(handler: &mut ConnectionHandler<'_>, header: SecurityHeader) {
    let phone = handler.phone();
    if phone.guti == cache::Guti::Unacknowledged {
        phone.guti = cache::Guti::MayHaveChanged;
    }
    if header.starts_context {
        phone.count = header.count.with_key_set(phone.key_set);
    } else if header.count.is_known() {
        if !phone.count.is_known() && phone.acceptance == Acceptance::Unknown {
            phone.request_count = header.count;
        } else if phone.count.is_known() && !header.count.follows(phone.count) {
            (phone.seen, phone.guti) = (phone.seen | Seen::COUNT_GAP, cache::Guti::MayHaveChanged);
        }
        phone.count = header.count.completed_by(phone.count);
    }
}

#[inline(always)]
pub fn nas_transport(handler: &mut ConnectionHandler<'_>, delivery: &mut Delivery<'_, '_>) {
    take_location(handler, delivery);
    let octets = delivery.pdu.string(Field::Nas, &mut delivery.scratch).unwrap_or_default();
    let (system, null_cipher) = (handler.connection.system, handler.connection.phone.null_cipher);
    match nas::opaque(system, octets, null_cipher) {
        Some(header) => {
            count(handler, header);
            take_other_word(handler, true);
        }
        None => read_nas(handler, octets, delivery.tsn()),
    }
    handler.track(TunnelChange::None, None);
}

/// For a message that neither requests nor identifies.
#[inline(always)]
fn take_other_word(handler: &mut ConnectionHandler<'_>, is_unreadable: bool) {
    let phone = handler.phone();
    if is_unreadable && matches!(phone.procedure, Procedure::MayDelete) {
        // TS 24.501 4.4.6: the whole request may be inside, with its capability update.
        begin_afresh(handler, Reason::UnreadableRegistration)
    } else if phone.acceptance == Acceptance::Accepted {
        // The phone's first word after acceptance completes the procedure.
        phone.procedure = Procedure::Ordinary
    }
}

#[inline(never)]
fn read_nas(handler: &mut ConnectionHandler<'_>, octets: &[u8], tsn: u32) {
    let (system, node) = (handler.connection.system, handler.connection.node);
    let (header, null_cipher) =
        (nas::security_header(system, octets), handler.connection.phone.null_cipher);
    let (nas, is_guess) = (
        nas::parse(system, octets, true, null_cipher),
        header.is_ciphered && null_cipher.is_none(),
    );
    if !matches!(nas, Nas::Other | Nas::Unreadable) {
        handler.nas_is_in_order(true, tsn);
    }
    count(handler, header);
    let phone = &mut handler.connection.phone;
    match nas {
        Nas::Request(_) | Nas::Repeated(_) if phone.access == Access::Non3gpp => {}
        Nas::Request(request) | Nas::Repeated(request) => {
            let other_imsi = request.imsi.is_some() && request.imsi != phone.imsi;
            let other_guti = request
                .guti
                .zip(phone.temporary)
                .is_some_and(|(guti, known)| key_of(system, guti, node).id() != known.id());
            let (is_repeated, is_disputed) = (
                matches!(nas, Nas::Repeated(_)),
                phone.acceptance == Acceptance::Claimed && (other_imsi || other_guti),
            );
            if is_repeated && !is_guess && phone.procedure == Procedure::MayDelete {
                phone.procedure = Procedure::Ordinary;
            }
            if let Some(guti) = request.guti.filter(|_| {
                phone.acceptance == Acceptance::Unknown
                    && request.procedure == nas::Procedure::Detach
            }) {
                handler.records.mark(
                    key_of(system, guti, node),
                    *handler.cause,
                    Invalidation { core_pool: guti.core_pool, ..detach_mark(system) },
                );
            }
            // A repeated request says nothing new where the first has already deleted.
            if !(is_repeated && phone.forbids_supply() && !is_disputed) {
                requested(handler, &request, None);
            }
            if is_disputed {
                handler.phone().disbelieve();
            }
        }
        Nas::Identity(imsi) if !is_guess => identified(handler, imsi),
        _ => take_other_word(handler, nas == Nas::Unreadable || is_guess),
    }
}

fn identified(handler: &mut ConnectionHandler<'_>, imsi: Option<Imsi>) {
    let (system, phone) = (handler.connection.system, &mut handler.connection.phone);
    let was_requested = phone.seen.contains(Seen::IDENTITY_REQUEST);
    phone.seen -= Seen::IDENTITY_REQUEST;
    match (phone.acceptance, phone.imsi) {
        (_, Some(known)) if imsi == Some(known) => {}
        (Acceptance::Claimed, None) if was_requested => {
            phone.imsi = imsi;
            if phone.forbids_supply() {
                handler.forget(if system == System::Eps {
                    Reason::Attach
                } else {
                    Reason::InitialRegistration
                });
            }
        }
        // The core may go by either identity.
        (Acceptance::Claimed, _) => phone.disbelieve(),
        _ => {}
    }
}

/// TS 38.413 8.14.1, TS 36.413 8.9: each part replaces the corresponding one.
pub fn indication(handler: &mut ConnectionHandler<'_>, delivery: &mut Delivery<'_, '_>) {
    let is_late =
        handler.connection.indication_tsn.is_some_and(|last| precedes(delivery.tsn(), last));
    if !is_late {
        handler.connection.indication_tsn = Some(delivery.tsn());
    }
    seek_again(handler);
    if handler.records.outboxes.reporter.observations.is_some() {
        let held = identity::seek(handler, &mut None)
            .ok()
            .filter(identity::Candidate::is_recognised)
            .and_then(|own| Some(own.record.radio()?.0.clone()));
        let observation =
            Observation { held, ..handler.observation(Observed::Indication, delivery) };
        handler.records.outboxes.reporter.observe(observation);
    }
    if handler.learn(delivery, !is_late) && !is_late {
        handler.write(None, Flags::empty(), Flags::empty(), TunnelChange::None);
    }
}

/// The record's owner may have been late with it when the core accepted the phone.
fn seek_again(handler: &mut ConnectionHandler<'_>) {
    let phone = &handler.connection.phone;
    if phone.acceptance == Acceptance::Accepted
        && matches!(phone.record, RecordLink::NotSought | RecordLink::Followed(_))
    {
        let found = &mut None;
        let candidate = identity::seek(handler, found);
        _ = identity::accept(handler, candidate);
    }
}

pub fn check_response(handler: &mut ConnectionHandler<'_>, delivery: &Delivery<'_, '_>) {
    if let Some(is_supported) = delivery.pdu.get(Field::Voice).and_then(values::voice_supported) {
        let (set, unset) = if is_supported {
            (Flags::VOICE_SUPPORTED, Flags::empty())
        } else {
            (Flags::empty(), Flags::VOICE_SUPPORTED)
        };
        seek_again(handler);
        handler.write(None, set | Flags::VOICE_KNOWN, unset, TunnelChange::None);
    }
}
