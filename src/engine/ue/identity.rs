//! Finds the record of a connection's phone.

use super::connection::Connection;
use super::decide::Evidence;
use super::handler::{ConnectionHandler, evidence};
use super::statistics::Statistics;
use super::topology::Topology;
use crate::cache::{Alias, Flags, Found, Guti, Invalidation};
use crate::engine::mail::NotFetched;
use crate::engine::mail::phone::{Acceptance, PhoneContext, Procedure, RecordLink, Seen};
use crate::engine::mail::ue::Fact;
use crate::engine::store::Records;
use crate::types::{Access, Key, Reason, System};

/// How well a record fits a phone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
enum Fit {
    /// It is of another pool or network, where the same identity means another phone.
    Foreign = 1,
    Poor,
    /// It is the phone's if the phone reports the capability that it holds.
    IfAsHeld,
    /// It is the phone's, but may have missed an update.
    Stale,
    Recognised = u8::MAX,
}

/// The best of the records that share an identity or a tunnel with the phone.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub record: &'a Found,
    fit: Fit,
}

impl Candidate<'_> {
    pub fn is_recognised(&self) -> bool {
        self.fit == Fit::Recognised
    }
}

#[inline(always)]
fn fit(
    connection: &Connection,
    record: &Found,
    topology: &Topology,
    statistics: &Statistics,
) -> Fit {
    if evidence(connection, record, topology, statistics).recognises(record).is_ok() {
        Fit::Recognised
    } else {
        lesser_fit(connection, record, topology, statistics)
    }
}

#[inline(never)]
fn fit_apart(
    connection: &Connection,
    record: &Found,
    topology: &Topology,
    statistics: &Statistics,
) -> Fit {
    fit(connection, record, topology, statistics)
}

#[inline(never)]
fn lesser_fit(
    connection: &Connection,
    record: &Found,
    topology: &Topology,
    statistics: &Statistics,
) -> Fit {
    let evidence = evidence(connection, record, topology, statistics);
    let (names, tunnel, last) =
        (evidence.names(record), evidence.has_tunnel_of(record), record.tracking.count);
    let (follows, keeps_identity) =
        (evidence.follows(record), record.tracking.guti() != Guti::MayHaveChanged);
    match evidence.veto(record) {
        _ if evidence.imsi.is_some() => Fit::Stale,
        // The phone has moved to another pool, and kept its session.
        Some(Reason::IdentityDiffers)
            if tunnel == Some(true) && (follows || evidence.count.is_soon_after(last)) =>
        {
            Fit::IfAsHeld
        }
        Some(Reason::IdentityDiffers) => Fit::Foreign,
        Some(_) => Fit::Poor,
        None if names && tunnel == Some(true) => Fit::Stale,
        None if follows
            && record.radio().is_none()
            && tunnel.unwrap_or(names && evidence.tunnels.is_empty()) =>
        {
            Fit::Stale
        }
        // With no capability to compare, the identity alone would be taken for the phone's.
        None if record.radio().is_none() && tunnel != Some(true) => Fit::Poor,
        None if tunnel == Some(true)
            && (evidence.count.is_soon_after(last) || follows || !last.is_known()) =>
        {
            Fit::IfAsHeld
        }
        None if names
            && (follows
                || tunnel.is_none()
                    && (evidence.count.is_soon_after(last)
                        || keeps_identity
                        || !last.is_known())) =>
        {
            Fit::IfAsHeld
        }
        None => Fit::Poor,
    }
}

/// Whether the records that [`seek`] will read are at hand. Those that are not are asked for.
pub fn is_at_hand(
    phone: &PhoneContext,
    system: System,
    tunnels: impl Iterator<Item = Alias>,
    records: &mut Records,
) -> bool {
    let key = if let RecordLink::Own(key) = phone.record {
        Some(key)
    } else {
        phone.imsi.map(|imsi| Key::imsi(system, imsi))
    };
    match key {
        Some(key) => records.is_at_hand(records.outboxes.seed.locate(key)),
        None => {
            phone
                .temporary
                .map(Alias::Temporary)
                .into_iter()
                .chain(tunnels)
                .filter(|&alias| !records.has_holders_at_hand(alias))
                .count()
                == 0
        }
    }
}

/// The connection's own record, or else the best candidate. `found` keeps it.
#[inline(always)]
pub fn seek<'a>(
    handler: &mut ConnectionHandler<'_>,
    found: &'a mut Option<Found>,
) -> Result<Candidate<'a>, Reason> {
    let phone = &handler.connection.phone;
    let fit = match (phone.record, phone.imsi, phone.temporary) {
        _ if phone.acceptance == Acceptance::Unknown => Err(Reason::NoIdentity),
        (RecordLink::Own(key), ..) => own_record(handler, key, found),
        (_, Some(imsi), _) => by_imsi(handler, Key::imsi(handler.connection.system, imsi), found),
        (_, _, None) => by_tunnels(handler, Err(Reason::NoIdentity), found),
        (_, _, Some(temporary)) => match by_temporary(handler, temporary, found) {
            named
                if named == Ok(Fit::Recognised) || handler.connection.phone.tunnels.is_empty() =>
            {
                named
            }
            named => by_tunnels(handler, named, found),
        },
    }?;
    Ok(Candidate { record: found.as_ref().ok_or(Reason::UnknownSubscriber)?, fit })
}

fn find(records: &mut Records, key: Key) -> Result<Found, Reason> {
    records.find(key).map_err(|NotFetched| Reason::NotFetched)?.ok_or(Reason::UnknownSubscriber)
}

#[inline(never)]
fn own_record(
    handler: &mut ConnectionHandler<'_>,
    key: Key,
    found: &mut Option<Found>,
) -> Result<Fit, Reason> {
    let (record, phone) = (found.insert(find(handler.records, key)?), &handler.connection.phone);
    // Another connection may have taken over a record that has no IMSI.
    let is_taken = key.is_anonymous()
        && record.radio().is_some_and(|(radio, _)| {
            Some(radio.content_hash()) != phone.held.map(|(hash, _)| hash)
        });
    if is_taken
        || phone.seen.intersects(Seen::COUNT_GAP) && !phone.seen.contains(Seen::VOUCHED_RECORD)
    {
        return Err(if is_taken { Reason::LinkNotShown } else { Reason::SequenceGap });
    }
    Ok(Fit::Recognised)
}

#[inline(never)]
fn by_imsi(
    handler: &mut ConnectionHandler<'_>,
    key: Key,
    found: &mut Option<Found>,
) -> Result<Fit, Reason> {
    let record = found.insert(find(handler.records, key)?);
    Ok(fit_apart(handler.connection, record, handler.topology, handler.statistics))
}

/// `found` is empty.
#[inline(always)]
fn holder(
    handler: &mut ConnectionHandler<'_>,
    alias: Alias,
    found: &mut Option<Found>,
) -> Result<Fit, Reason> {
    let (connection, topology, statistics) =
        (&*handler.connection, &*handler.topology, handler.statistics);
    let is_of_system = |record: &&Found| {
        matches!(alias, Alias::Temporary(_)) || record.key.system() == connection.system
    };
    let rank = move |record: &Found| {
        if record.key.system() == connection.system {
            fit_apart(connection, record, topology, statistics) as u8
        } else {
            0
        }
    };
    handler.records.find_holder(alias, found, rank).map_err(|NotFetched| Reason::NotFetched)?;
    let record = found.as_ref().filter(is_of_system).ok_or(Reason::UnknownSubscriber)?;
    Ok(fit(connection, record, topology, statistics))
}

#[inline(never)]
fn by_temporary(
    handler: &mut ConnectionHandler<'_>,
    temporary: Key,
    found: &mut Option<Found>,
) -> Result<Fit, Reason> {
    *found = None;
    holder(handler, Alias::Temporary(temporary), found)
}

/// Looks for a better candidate than the one that has the phone's temporary identity.
#[inline(never)]
fn by_tunnels(
    handler: &mut ConnectionHandler<'_>,
    mut best: Result<Fit, Reason>,
    found: &mut Option<Found>,
) -> Result<Fit, Reason> {
    let phone = &handler.connection.phone;
    // An attach has new sessions, and a gateway reuses tunnels at once.
    if matches!(phone.procedure, Procedure::Deletes(Reason::Attach | Reason::InitialRegistration)) {
        return best;
    }
    for tunnel in phone.tunnels.iter() {
        let mut other = None;
        match holder(handler, Alias::Tunnel(tunnel), &mut other) {
            Ok(fit) if fit > best.map_or(Fit::Poor, |best| best.max(Fit::Poor)) => {
                (best, *found) = (Ok(fit), other)
            }
            Err(Reason::NotFetched) => return Err(Reason::NotFetched),
            _ => {}
        }
        if best == Ok(Fit::Recognised) {
            break;
        }
    }
    best
}

/// Notes what the connection needs to know of a record that it follows or owns.
#[inline(always)]
fn take_up(phone: &mut PhoneContext, record: &Found, follows: bool) {
    let flags = record.profile.flags();
    if follows && phone.count == phone.request_count {
        phone.count = phone.count.completed_by(record.tracking.count);
    }
    phone.seen.set(
        Seen::GUTI_CHANGE_RECORDED,
        !flags.contains(Flags::GUTI_CONFIRMED)
            && (flags.contains(Flags::GUTI_MAY_HAVE_CHANGED) || record.imsi.is_none()),
    );
}

/// Before the core has accepted the phone: its record's count is kept in step if the identity and the count fit.
#[inline(always)]
pub fn follow(handler: &mut ConnectionHandler<'_>, Candidate { record, .. }: Candidate<'_>) {
    let phone = &handler.connection.phone;
    let evidence = evidence(handler.connection, record, handler.topology, handler.statistics);
    if matches!(phone.record, RecordLink::NotSought)
        && phone.imsi.is_none()
        && evidence.veto(record).is_none()
        && evidence.names(record)
        && evidence.follows(record)
    {
        handler.phone().record = RecordLink::Followed(record.key);
        take_up(handler.phone(), record, true);
    }
}

/// The core has accepted the phone. Gives the record if it is shown to be this phone's.
#[inline(always)]
pub fn accept<'a>(
    handler: &mut ConnectionHandler<'_>,
    candidate: Result<Candidate<'a>, Reason>,
) -> Result<&'a Found, Reason> {
    let phone = &mut handler.connection.phone;
    if phone.acceptance == Acceptance::Claimed {
        phone.acceptance = Acceptance::Accepted;
    }
    if phone.procedure == Procedure::MayDelete {
        phone.procedure = Procedure::Ordinary;
    }
    match candidate {
        Ok(Candidate { record, .. }) if matches!(phone.record, RecordLink::Own(_)) => Ok(record),
        Ok(Candidate { record, fit: Fit::Recognised })
            if !phone.forbids_supply() && !is_in_doubt(handler.records, record) =>
        {
            adopt(handler, record);
            Ok(record)
        }
        candidate => accept_unrecognised(handler, candidate),
    }
}

/// Whether the record may have lost its identity unseen.
#[inline(always)]
fn is_in_doubt(records: &Records, record: &Found) -> bool {
    matches!(records.shard.withheld(record), Some(Reason::Unconfirmed | Reason::Loading))
}

#[inline(always)]
fn adopt(handler: &mut ConnectionHandler<'_>, record: &Found) {
    let phone = &mut handler.connection.phone;
    let names = phone.temporary.is_some_and(|own| record.holds(Alias::Temporary(own)));
    let is_vouched = names && record.profile.flags().intersects(Flags::VOUCHED);
    if names && !phone.tunnels.is_empty() && !record.tracking.tunnels.is_empty() {
        let is_kept = record.tracking.tunnels.shares_one_with(phone.tunnels);
        phone.keeps_tunnel = Some(is_kept);
        // An attach has new sessions.
        if !phone.forbids_supply() && handler.statistics.note_tunnel(phone.gateway, is_kept) {
            handler.topology.announce(
                &Fact::KeepsTunnels(phone.gateway, is_kept),
                &mut handler.records.outboxes,
            );
        }
    }
    phone.seen.set(Seen::VOUCHED_RECORD, is_vouched);
    take_up(phone, record, !phone.follows(record.key));
    (phone.record, phone.imsi) = (RecordLink::Own(record.key), record.imsi);
    phone.held = record.radio().map(|(radio, access)| (radio.content_hash(), access));
}

#[inline(never)]
fn accept_unrecognised<'a>(
    handler: &mut ConnectionHandler<'_>,
    candidate: Result<Candidate<'a>, Reason>,
) -> Result<&'a Found, Reason> {
    let PhoneContext { procedure, acceptance, record: link, access, imsi, .. } =
        handler.connection.phone;
    let Candidate { record, fit } = match candidate {
        Ok(candidate) => candidate,
        Err(reason) => {
            if !matches!(link, RecordLink::Own(_))
                && reason != Reason::NotFetched
                && acceptance == Acceptance::Accepted
            {
                handler.phone().record = RecordLink::Missing;
            }
            return Err(reason);
        }
    };
    let evidence = evidence(handler.connection, record, handler.topology, handler.statistics);
    let (names, follows, in_doubt) =
        (evidence.names(record), evidence.follows(record), is_in_doubt(handler.records, record));
    let tunnel = evidence.has_tunnel_of(record);

    if let Procedure::Deletes(reason) = procedure {
        if !names && record.radio().is_some() && access != Access::Non3gpp {
            handler.records.mark(record.key, *handler.cause, Invalidation::forget(reason));
        }
        // After an attach the SIM may be in another phone.
        let of_the_sim = Evidence { device: 0, security: None, ..evidence };
        let is_shown = of_the_sim.veto(record).is_none()
            && (of_the_sim.is_vouched(record) && !in_doubt
                || follows && (names || tunnel == Some(true))
                || names && tunnel == Some(true));
        if is_shown || imsi.is_some() {
            adopt(handler, record);
            let phone = handler.phone();
            (phone.held, phone.seen) = (None, phone.seen | Seen::STALE_RECORD);
        } else {
            handler.phone().record = RecordLink::Missing;
        }
        return Err(Reason::ProcedureForbids);
    }
    if fit == Fit::Recognised && (imsi.is_some() || follows && tunnel != Some(false)) {
        adopt(handler, record);
        return Ok(record);
    }

    let withheld = handler.records.shard.withheld(record);
    let reason = evidence.recognises(record).err().or(withheld).unwrap_or(Reason::LinkNotShown);
    let held = record.radio().map(|(radio, access)| (radio.content_hash(), access));
    // After a crash there is no count, but an equal report tells a phone from others of its model.
    let is_told_by_its_report = !record.tracking.count.is_known() && evidence.device_is_shared;
    let both_have_tunnels = !evidence.tunnels.is_empty() && !record.tracking.tunnels.is_empty();
    let keeps_tunnel = (both_have_tunnels && (names || follows || is_told_by_its_report))
        .then(|| record.tracking.tunnels.shares_one_with(evidence.tunnels));
    let phone = handler.phone();
    (phone.held, phone.keeps_tunnel) = (held, keeps_tunnel);
    phone.record = match fit {
        Fit::Foreign | Fit::Poor => RecordLink::Missing,
        _ => {
            RecordLink::Likely { key: record.key, if_as_held: fit != Fit::Stale && held.is_some() }
        }
    };
    // The identity may be another phone's now, and a page has nothing else to go by.
    if names
        && fit != Fit::Foreign
        && fit != Fit::Recognised
        && imsi.is_none()
        && access != Access::Non3gpp
    {
        handler.records.mark(record.key, *handler.cause, Invalidation::GUTI_MAY_HAVE_CHANGED);
    }
    Err(reason)
}
