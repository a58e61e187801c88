//! What the core says: acceptance, new identities, tunnels, and its own copy of the capability.

use super::connection::Pending;
use super::decide::Carrier;
use super::handler::{ConnectionHandler, Given};
use super::identity::{self, Candidate};
use super::supply::{self, CoreCopy};
use super::unfollowed::{key_of, nas_of};
use super::uplink::detach_mark;
use super::{capabilities, setup};
use crate::cache::{Flags, Found, Invalidation, Tracking, TunnelChange};
use crate::engine::mail::phone::{Acceptance, RecordLink, Seen};
use crate::engine::mail::ue::Fact;
use crate::engine::mail::{OwnerMessage, QmcChange};
use crate::engine::sctp::Delivery;
use crate::types::{Access, Kind, Node, Reason, devices_differ};
use crate::wire::ap::bearers::Bearers;
use crate::wire::ap::values::CoreNode;
use crate::wire::ap::{Field, Pdu, Role, values};
use crate::wire::nas::{self, Guti, Nas};
use crate::wire::qmc;

/// What the NAS of one core message comes to.
#[derive(Clone, Copy, Default)]
struct News {
    accepts: bool,
    /// The core has accepted a registration, and let the phone keep its identity.
    keeps: bool,
    given: Option<Guti>,
    is_unreadable: bool,
    /// It is under the phone's security context, which the core has thus found.
    is_ciphered: bool,
    /// The core has chosen a cipher, or doubts the identity that the phone claimed.
    changes_record: bool,
}

/// Whether handling a core message takes the phone's record.
#[inline(always)]
pub fn needs_record(role: Role, pdu: &Pdu<'_>, is_own: bool) -> bool {
    !is_own || role != Role::Downlink || pdu.has(Field::Nas)
}

/// Notes the Masked IMEISV, the security capabilities and the tunnels that the message shows.
#[inline(always)]
pub fn take_evidence(
    handler: &mut ConnectionHandler<'_>,
    delivery: &mut Delivery<'_, '_>,
    bearers: &Bearers<'_>,
) -> TunnelChange {
    let (pdu, protocol) = (delivery.pdu, delivery.pdu.protocol);
    if let Some(device) = pdu.get(Field::MaskedImeisv).and_then(values::masked_imeisv) {
        if devices_differ(device, handler.connection.phone.device) {
            // The ids have passed to another phone unseen.
            handler.disbelieve();
        }
        handler.phone().device = device;
    }
    let phone = &mut handler.connection.phone;
    if let Some(security) =
        pdu.get(Field::Security).and_then(|value| values::security(protocol, value))
    {
        phone.security = Some(security);
    }
    if let Some(serving) = setup::serving_node(delivery, handler.topology, handler.records)
        && let Some(temporary) = phone.temporary
    {
        if phone.core_pool.is_none() || !phone.seen.contains(Seen::ROAMS) {
            phone.core_pool = Some(serving.core_pool);
        }
        // TS 23.501 5.4.4.1: the capability is kept through AMF reselection.
        if protocol.is_ngap() && (temporary.id() >> 32) as u16 != serving.code {
            phone.seen |= Seen::ROAMS;
        }
    }

    let tunnels = bearers.tunnels;
    if tunnels.is_empty() || phone.access == Access::Non3gpp {
        return TunnelChange::None;
    }
    // An S1 setup or handover lists every bearer. On N2 other sessions may stay idle (TS 23.502 4.2.3.2).
    let change = match bearers.list {
        Some(Field::ContextBearers | Field::HandoverBearers) if !protocol.is_ngap() => {
            TunnelChange::All(tunnels)
        }
        Some(Field::AddedBearers) if !phone.tunnels.is_empty() => {
            phone.tunnels = phone.tunnels.before(tunnels);
            return TunnelChange::Further(tunnels);
        }
        _ => TunnelChange::Foremost(tunnels),
    };
    (phone.tunnels, phone.gateway) = (
        if change == TunnelChange::All(tunnels) { tunnels } else { tunnels.before(phone.tunnels) },
        bearers.gateway,
    );
    change
}

#[inline(always)]
pub fn handle(role: Role, handler: &mut ConnectionHandler<'_>, delivery: &mut Delivery<'_, '_>) {
    let pdu = delivery.pdu;
    let (bearers, former_gateway) = (Bearers::of(pdu), handler.connection.phone.gateway);
    let tunnels = take_evidence(handler, delivery, &bearers);
    if needs_record(role, pdu, matches!(handler.connection.phone.record, RecordLink::Own(_)))
        || !pdu.is_whole
    {
        handle_with_record(role, handler, delivery, &bearers, tunnels);
    } else if handler.connection.phone.gateway != former_gateway {
        handler.write(None, Flags::empty(), Flags::empty(), tunnels);
    } else if tunnels != TunnelChange::None {
        handler.track(tunnels, None);
    }
    if pdu.has_any([Field::QmcActivation, Field::QmcDeactivation]) {
        change_qmc(handler, delivery);
    }
}

#[inline(always)]
fn handle_with_record(
    role: Role,
    handler: &mut ConnectionHandler<'_>,
    delivery: &mut Delivery<'_, '_>,
    bearers: &Bearers<'_>,
    tunnels: TunnelChange,
) {
    let pdu = delivery.pdu;
    let found = &mut None;
    let mut candidate = identity::seek(handler, found);
    let mut news = News::default();
    if pdu.has(Field::Nas) || bearers.nas.is_some() || bearers.hides_nas || !pdu.is_whole {
        news = read_nas(handler, delivery, bearers, candidate.ok());
        if news.changes_record {
            std::hint::cold_path();
            candidate = identity::seek(handler, found);
        }
    }

    let phone = handler.phone();
    let is_first_nas = role == Role::DownlinkNas
        && news.is_ciphered
        && phone.seen.contains(Seen::AWAITS_CAPABILITY_IN_NAS);
    let carrier = match role {
        Role::ContextSetup => Some(Carrier::ContextSetup),
        Role::Check => Some(Carrier::Check),
        Role::ConnectionEstablishment => Some(Carrier::ConnectionEstablishment),
        _ => is_first_nas.then_some(Carrier::Optional),
    };
    let has_copy = pdu.has(Field::Radio);
    let accepts = carrier.is_some()
        || has_copy
        || news.accepts
        || tunnels != TunnelChange::None
        || news.is_ciphered && pdu.has(Field::CapabilityInfoRequest);
    if !accepts && phone.acceptance != Acceptance::Accepted {
        // Anybody can send a request. An answer under its security context shows that it passed the check.
        if let (Ok(candidate), true) = (candidate, news.is_ciphered) {
            identity::follow(handler, candidate);
        }
        if news.is_unreadable {
            handler.note_unreadable();
        }
        return handler.track(TunnelChange::None, None);
    }

    let record = identity::accept(handler, candidate);
    let carries_any = has_copy || pdu.has(Field::Paging);
    let (copy, all_held) = if carries_any {
        compare(handler, delivery, record.ok())
    } else {
        (CoreCopy::Absent, None)
    };
    let mut reported = (copy == CoreCopy::AsHeld).then(|| Tracking::seconds(handler.records.now));
    if let Some(carrier) = carrier {
        handler.phone().seen -= Seen::AWAITS_CAPABILITY_IN_NAS;
        reported = supply::supply(handler, delivery, carrier, record, copy).or(reported);
    }
    if all_held.is_some() || copy == CoreCopy::Truncated {
        handler.report_core_copy(delivery, all_held);
    } else if carries_any {
        handler.learn(delivery, true);
    }

    let given = if news.keeps || news.given.is_some() { given(handler, &{ news }) } else { None };
    if news.is_unreadable && given.is_none() {
        handler.note_unreadable();
    }
    let is_blank = copy == CoreCopy::Other
        && !handler.connection.pending.as_ref().is_some_and(Pending::has_radio);
    let set = if has_copy && !is_blank && role != Role::Downlink && role != Role::DownlinkNas {
        Flags::SUPPLIED
    } else {
        Flags::empty()
    };
    match record {
        Ok(record)
            if given.is_none() && !news.changes_record && is_up_to_date(handler, record, set) =>
        {
            handler.track(tunnels, reported)
        }
        _ => write(handler, given, set, tunnels, reported),
    }
}

#[inline(never)]
fn write(
    handler: &mut ConnectionHandler<'_>,
    given: Option<Given>,
    set: Flags,
    tunnels: TunnelChange,
    reported: Option<u32>,
) {
    handler.write(given, set, Flags::empty(), tunnels);
    let phone = &handler.connection.phone;
    match phone.record {
        RecordLink::Own(_) if reported.is_some() => handler.track(TunnelChange::None, reported),
        RecordLink::Missing if tunnels != TunnelChange::None => handler.displace_tunnels(),
        // A phone that has shown no identity may be the record's or another.
        _ if tunnels != TunnelChange::None
            && phone.acceptance == Acceptance::Unknown
            && !handler.connection.awaits_source =>
        {
            handler.displace_tunnels()
        }
        _ => {}
    }
}

/// Whether only the record's tracking is to change.
#[inline(always)]
fn is_up_to_date(handler: &ConnectionHandler<'_>, record: &Found, set: Flags) -> bool {
    let (phone, facts) = (&handler.connection.phone, record.profile.facts());
    handler.connection.pending.is_none()
        && facts.flags.contains(set)
        && !phone.seen.contains(Seen::STALE_RECORD)
        && facts.flags.contains(Flags::NB_IOT) == (phone.access == Access::NbIot)
        && (facts.gateway.is_some() || phone.tunnels.is_empty())
        && (phone.device == 0 || record.device != 0)
        && (phone.security.is_none() || facts.security.is_some())
        && (record.node == handler.connection.node || record.node == Node::ANY)
}

/// How the message's radio capability stands to the record's, and how many it carries if the record has them all.
#[inline(always)]
fn compare(
    handler: &mut ConnectionHandler<'_>,
    delivery: &mut Delivery<'_, '_>,
    record: Option<&Found>,
) -> (CoreCopy, Option<u64>) {
    let mut copy = if delivery.pdu.has(Field::Radio) { CoreCopy::Other } else { CoreCopy::Absent };
    let Some(record) = record else { return (copy, None) };
    let access = handler.topology.resolve(handler.connection.phone.access);
    let is_current = !record.profile.flags().contains(Flags::FROM_PEER)
        && handler.records.shard.withheld(record).is_none();
    let mut is_all_held = is_current
        && (access == Access::NbIot || access == handler.topology.resolve(record.access()));
    let mut count = 0;
    capabilities::for_each(
        delivery.pdu,
        &mut delivery.scratch,
        access == Access::NbIot,
        #[inline(always)]
        |kind, octets| {
            let both = octets
                .zip(record.profile.get(kind))
                .filter(|(octets, held)| !octets.is_empty() && held.starts_with(octets));
            let is_whole = both.is_some_and(|(octets, held)| octets.len() == held.len());
            if both.is_some() && Kind::is_radio_part(kind.part()) {
                copy = if is_whole { CoreCopy::AsHeld } else { CoreCopy::Truncated };
            }
            (is_all_held, count) = (is_all_held && is_whole, count + 1);
        },
    );
    (copy, is_all_held.then_some(count))
}

fn given(handler: &mut ConnectionHandler<'_>, news: &News) -> Option<Given> {
    if let Some(Guti { s_tmsi, core_pool: Some(core_pool) }) = news.given {
        let served = CoreNode { core_pool, code: (s_tmsi >> 32) as u16 };
        setup::note_served(handler.connection.node, served, handler.topology, handler.records);
    }
    let phone = &handler.connection.phone;
    let kept = phone.temporary.filter(|_| {
        news.keeps
            && !phone.seen.contains(Seen::UNREADABLE_NAS)
            && phone.acceptance == Acceptance::Accepted
    });
    let new = news.given.map(|guti| {
        (key_of(handler.connection.system, guti, handler.connection.node), guti.core_pool)
    });
    new.or(kept.map(|key| (key, phone.core_pool)))
}

#[inline(always)]
fn read_nas(
    handler: &mut ConnectionHandler<'_>,
    delivery: &Delivery<'_, '_>,
    bearers: &Bearers<'_>,
    candidate: Option<Candidate<'_>>,
) -> News {
    let phone = handler.phone();
    if let Some(flags) =
        candidate.filter(Candidate::is_recognised).map(|own| own.record.profile.flags())
    {
        // An identity that was handed out readably shows the null cipher.
        let known = if flags.contains(Flags::CIPHERED) {
            Some(false)
        } else {
            flags.contains(Flags::GUTI_CONFIRMED).then_some(true)
        };
        phone.null_cipher = phone.null_cipher.or(known);
    }
    let own = delivery.pdu.has(Field::Nas).then(|| nas_of(delivery.pdu).unwrap_or_default());
    let is_hidden = bearers.hides_nas || !delivery.pdu.is_whole;
    let (system, null_cipher) = (handler.connection.system, handler.connection.phone.null_cipher);
    if let (Some(octets), None, false) = (own, bearers.nas, is_hidden)
        && nas::opaque(system, octets, null_cipher).is_some()
    {
        let is_in_order = handler.nas_is_in_order(false, delivery.tsn());
        return News {
            is_ciphered: true,
            is_unreadable: is_in_order,
            changes_record: !is_in_order,
            ..News::default()
        };
    }
    read_each(handler, [own, bearers.nas, is_hidden.then_some(&[])], delivery.tsn())
}

#[inline(never)]
fn read_each(handler: &mut ConnectionHandler<'_>, messages: [Option<&[u8]>; 3], tsn: u32) -> News {
    let mut news = News::default();
    messages.into_iter().flatten().for_each(|octets| read_message(handler, octets, tsn, &mut news));
    news
}

fn read_message(handler: &mut ConnectionHandler<'_>, octets: &[u8], tsn: u32, news: &mut News) {
    let (system, node, null_cipher) =
        (handler.connection.system, handler.connection.node, handler.connection.phone.null_cipher);
    let (header, mut nas) =
        (nas::security_header(system, octets), nas::parse(system, octets, false, null_cipher));
    news.is_ciphered |= header.is_ciphered;
    let is_in_order = nas == Nas::Other || handler.nas_is_in_order(false, tsn);
    let handed_out =
        if let Nas::Accept(Some(guti)) | Nas::Reallocation(guti) = nas { Some(guti) } else { None };
    // Ciphertext does not happen to hold the five octets of the node's own pool.
    let is_of_own_pool = |guti: Guti| {
        let serves = |core_pool| {
            handler.connection.phone.core_pool == Some(core_pool)
                || handler.topology.serves(node, core_pool, (guti.s_tmsi >> 32) as u16)
        };
        guti.core_pool.is_some_and(serves) && !handler.topology.has_ciphered(node)
    };
    let is_guess = header.is_ciphered
        && null_cipher.is_none()
        && nas != Nas::Unreadable
        && !handed_out.is_some_and(is_of_own_pool);
    if let Some(guti) = handed_out.filter(|_| is_guess || !is_in_order) {
        let mark = Invalidation {
            unlink: true,
            core_pool: guti.core_pool,
            ..Invalidation::forget(Reason::IdentityReused)
        };
        handler.records.mark(key_of(system, guti, node), *handler.cause, mark);
    }
    if !is_in_order {
        return news.changes_record = true;
    }
    let is_3gpp = handler.connection.phone.access != Access::Non3gpp;
    if nas == Nas::Detach && is_3gpp {
        handler.mark(detach_mark(system));
    }
    if is_guess {
        nas = Nas::Unreadable;
    }

    let phone = &mut handler.connection.phone;
    let is_claimed = phone.acceptance == Acceptance::Claimed;
    match nas {
        Nas::Accept(guti) => (news.accepts, news.keeps, news.given) = (true, true, guti),
        Nas::Reallocation(guti) => (news.accepts, news.given) = (true, Some(guti)),
        Nas::ServiceAccept => news.accepts = true,
        Nas::SecurityMode { null_cipher, key_set } => {
            (phone.null_cipher, phone.key_set, news.changes_record) =
                (Some(null_cipher), key_set, true);
            if !null_cipher && !handler.topology.has_ciphered(node) {
                handler.topology.announce(&Fact::Ciphers(node.0), &mut handler.records.outboxes);
            }
        }
        // The core does not know the phone by the temporary identity that it claimed.
        Nas::IdentityRequest if is_claimed => {
            phone.seen =
                (phone.seen | Seen::IDENTITY_REQUEST) - Seen::ROAMS - Seen::GUTI_CHANGE_RECORDED;
            (phone.temporary, phone.core_pool, phone.record, news.changes_record) =
                (None, None, RecordLink::NotSought, true);
        }
        Nas::Reject if is_claimed => {
            phone.disbelieve();
            news.changes_record = true;
        }
        Nas::Unreadable => news.is_unreadable = true,
        _ => {}
    }
}

#[cold]
fn change_qmc(handler: &mut ConnectionHandler<'_>, delivery: &mut Delivery<'_, '_>) {
    let kind = if delivery.pdu.protocol.is_ngap() { Kind::QmcConfig } else { Kind::EpsQmcConfig };
    let version = handler.records.policy.learn.qmc_version;
    for (field, change) in [
        (Field::QmcDeactivation, QmcChange::Deactivate),
        (Field::QmcActivation, QmcChange::Activate(version)),
    ] {
        let Some(value) = delivery.pdu.get_long(field, &mut delivery.scratch) else { continue };
        if field == Field::QmcActivation {
            let mut alone = Vec::new();
            let read = if kind == Kind::QmcConfig {
                qmc::merge(&[], value, version, &mut alone).map(|()| true)
            } else {
                qmc::merge_trace(&[], value, &mut alone)
            };
            match read {
                Ok(true) => handler.tell(|reporter, about| reporter.learned(about, kind, &alone)),
                Ok(false) => continue,
                Err(_) => {
                    handler.tell(|reporter, about| {
                        reporter.skipped(about, Reason::Malformed, Some(kind))
                    });
                    continue;
                }
            }
        }
        let (RecordLink::Own(key), cause) = (handler.connection.phone.record, *handler.cause)
        else {
            continue;
        };
        match handler.records.shard.intern(value, cause.peer, &mut handler.records.outboxes) {
            Ok(value) => {
                handler.records.outboxes.note(OwnerMessage::Qmc { key, cause, change, value })
            }
            Err(_) => handler
                .tell(|reporter, about| reporter.skipped(about, Reason::StoreFull, Some(kind))),
        }
        handler.records.drain();
    }
}
