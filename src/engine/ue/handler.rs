//! One message's dealings with its connection, and the writes to that connection's record.

use super::capabilities;
use super::connection::{Connection, Pending};
use super::decide::{Evidence, radio_kind};
use super::statistics::{Gateway, Statistics};
use super::topology::Topology;
use crate::cache::{
    self, Alias, Cause, Flags, Found, Guti, Invalidation, Link, MergePolicy, Track, TunnelChange,
    Update,
};
use crate::engine::event::{Outcome, Phone};
use crate::engine::mail::phone::{Acceptance, PhoneContext, Procedure, RecordLink, Seen};
use crate::engine::mail::ue::Fact;
use crate::engine::observation::{Observation, Observed};
use crate::engine::reporter::{About, Reporter};
use crate::engine::sctp::{Delivery, precedes};
use crate::engine::store::Records;
use crate::types::{Access, Imsi, Key, Kind, NB_IOT_RADIO, NasCount, RADIO, Reason};
use smallvec::SmallVec;

/// A temporary identity that the core has handed out readably, and its pool.
pub type Given = (Key, Option<u64>);

pub struct ConnectionHandler<'a> {
    pub connection: &'a mut Connection,
    pub cause: &'a Cause,
    pub records: &'a mut Records,
    pub topology: &'a mut Topology,
    pub statistics: &'a Statistics,
}

/// What a connection shows of its phone beside a record.
#[inline(always)]
pub fn evidence(
    connection: &Connection,
    record: &Found,
    topology: &Topology,
    statistics: &Statistics,
) -> Evidence {
    let phone = &connection.phone;
    let mut evidence = Evidence {
        is_own: false,
        imsi: phone.imsi,
        temporary: phone.temporary,
        core_pool: phone.core_pool,
        core: topology.relation(connection.node, record.node),
        roams: phone.seen.contains(Seen::ROAMS),
        device: phone.device,
        device_is_shared: true,
        security: phone.security,
        count: if phone.seen.contains(Seen::COUNT_GAP) {
            NasCount::UNKNOWN
        } else {
            phone.request_count
        },
        is_followed: phone.follows(record.key)
            && phone.count.is_known()
            && phone.count == record.tracking.count,
        tunnels: phone.tunnels,
        gateway: statistics.gateway(phone.gateway),
        gateway_address: phone.gateway,
        paging_index: None,
    };
    // The answer costs a cache miss, and the usual setup does not depend on it.
    if phone.device != 0
        && phone.device == record.device
        && (evidence.gateway != Gateway::Keeps || evidence.has_tunnel_of(record).is_none())
        && let Some((radio, _)) = record.radio()
    {
        evidence.device_is_shared = statistics.is_shared(phone.device, radio);
    }
    evidence
}

impl ConnectionHandler<'_> {
    #[inline(always)]
    pub fn phone(&mut self) -> &mut PhoneContext {
        &mut self.connection.phone
    }

    /// The subscriber for an event: its IMSI is the connection's, or that of a record whose link is shown.
    #[inline(always)]
    fn whom(&mut self) -> (Option<Imsi>, Option<Key>) {
        let PhoneContext { imsi, temporary, .. } = self.connection.phone;
        (
            if imsi.is_none() && self.records.outboxes.reporter.is_watched() {
                self.shown_imsi()
            } else {
                imsi
            },
            temporary,
        )
    }

    #[cold]
    fn shown_imsi(&mut self) -> Option<Imsi> {
        let is_shown = |found: &Found| {
            evidence(self.connection, found, self.topology, self.statistics)
                .recognises(found)
                .is_ok()
        };
        let (alias, mut found) = (Alias::Temporary(self.connection.phone.temporary?), None);
        self.records.find_holder(alias, &mut found, |found| is_shown(found).into()).ok()?;
        found.filter(is_shown)?.imsi
    }

    /// Counts a decision, or lets `report` tell of it if anybody watches.
    #[inline(always)]
    pub fn report(
        &mut self,
        outcome: Outcome,
        reason: Option<Reason>,
        report: impl FnOnce(&mut Reporter, About<'_>),
    ) {
        let reporter = &mut self.records.outboxes.reporter;
        if reporter.is_watched() {
            return self.tell(report);
        }
        reporter.counters.count(self.connection.system, outcome, reason, 1);
    }

    #[cold]
    pub fn tell(&mut self, report: impl FnOnce(&mut Reporter, About<'_>)) {
        let (imsi, temporary) = self.whom();
        let phone =
            Phone { device: self.connection.phone.device, connection: self.connection.opened };
        report(
            &mut self.records.outboxes.reporter,
            About { system: self.connection.system, phone, cause: self.cause, imsi, temporary },
        );
    }

    /// The start of what an audit is told of a message.
    pub fn observation(&mut self, what: Observed, delivery: &Delivery<'_, '_>) -> Observation {
        let (imsi, phone) =
            (self.connection.phone.imsi.or_else(|| self.shown_imsi()), &self.connection.phone);
        Observation {
            connection: self.connection.opened,
            imsi,
            deletes: if let Procedure::Deletes(reason) = phone.procedure {
                Some(reason)
            } else {
                None
            },
            is_ciphered: phone
                .null_cipher
                .map(|is_null| !is_null)
                .or(phone.seen.contains(Seen::UNREADABLE_NAS).then_some(true)),
            device: phone.device,
            kind: radio_kind(self.connection.system, phone.access == Access::NbIot),
            ..delivery.observation(what)
        }
    }

    /// Deletes the capabilities under every identity of the connection.
    pub fn forget(&mut self, reason: Reason) {
        let PhoneContext { acceptance, core_pool, imsi, temporary, record, access, .. } =
            self.connection.phone;
        self.connection.pending = None;
        let mark = Invalidation { core_pool, ..Invalidation::forget(reason) };
        match record {
            _ if access == Access::Non3gpp => {}
            RecordLink::Own(key) => self.records.mark(key, *self.cause, mark),
            _ => {
                // A phone that claims an IMSI will get a new temporary identity.
                let unlink = acceptance != Acceptance::Accepted;
                imsi.inspect(|&imsi| {
                    self.records.mark(
                        Key::imsi(self.connection.system, imsi),
                        *self.cause,
                        Invalidation { unlink, ..mark },
                    )
                });
                temporary.inspect(|&key| self.records.mark(key, *self.cause, mark));
            }
        }
        self.phone().held = None;
    }

    /// Marks the phone's record, or each that may be it.
    pub fn mark(&mut self, mark: Invalidation) {
        let phone = &self.connection.phone;
        let named =
            phone.imsi.map(|imsi| Key::imsi(self.connection.system, imsi)).or(phone.temporary);
        if let Some(key) = phone.followed_key().or(named) {
            self.records.mark(
                key,
                *self.cause,
                Invalidation { core_pool: phone.core_pool, ..mark },
            );
        }
    }

    /// An unreadable message may have given the phone another temporary identity.
    #[inline(always)]
    pub fn note_unreadable(&mut self) {
        let phone = self.phone();
        phone.guti = phone.guti.max(Guti::Unacknowledged);
        phone.seen |= Seen::UNREADABLE_NAS;
        if !phone.seen.contains(Seen::GUTI_CHANGE_RECORDED) {
            phone.seen |= Seen::GUTI_CHANGE_RECORDED;
            self.mark(Invalidation::GUTI_MAY_HAVE_CHANGED);
        }
    }

    /// The phone may have been given another temporary identity, and have taken it.
    pub fn lose_sight(&mut self) {
        let phone = self.phone();
        let was_known =
            phone.guti != Guti::MayHaveChanged || !phone.seen.contains(Seen::GUTI_CHANGE_RECORDED);
        (phone.guti, phone.seen) =
            (Guti::MayHaveChanged, phone.seen | Seen::UNREADABLE_NAS | Seen::GUTI_CHANGE_RECORDED);
        if was_known {
            self.mark(Invalidation::GUTI_MAY_HAVE_CHANGED);
        }
    }

    /// The phone has no record, so none may keep its tunnels.
    pub fn displace_tunnels(&mut self) {
        for tunnel in self.connection.phone.tunnels.iter() {
            self.records.displace(tunnel, self.connection.system, *self.cause);
        }
    }

    /// Nothing more is stored under the identities that the connection has shown.
    pub fn disbelieve(&mut self) {
        self.connection.phone.disbelieve();
        self.connection.pending = None;
    }

    /// Allows for messages of the association that were missed since the connection's last.
    #[inline(always)]
    pub fn catch_up(&mut self, misses: u32) {
        if std::mem::replace(&mut self.connection.misses, misses) != misses {
            self.lose_track();
            // Its release and the next phone's first message may be among them.
            self.disbelieve();
        }
    }

    /// A message of the connection may have been missed, or has come out of order.
    #[cold]
    pub fn lose_track(&mut self) {
        if self.connection.phone.procedure == Procedure::MayDelete {
            self.forget(Reason::UnreadableRegistration);
        }
        self.lose_sight();
        if self.connection.phone.acceptance == Acceptance::Claimed {
            self.connection.phone.disbelieve();
        }
    }

    /// False, and the connection's course is in doubt, if a later NAS message came first.
    #[inline(always)]
    pub fn nas_is_in_order(&mut self, uplink: bool, tsn: u32) -> bool {
        let last = &mut self.connection.nas_tsns[usize::from(uplink)];
        let is_late = last.is_some_and(|last| precedes(tsn, last));
        if is_late {
            self.lose_track()
        } else {
            *last = Some(tsn)
        }
        !is_late
    }

    /// Takes the message's capabilities into the connection if they are to be kept, and reports each.
    pub fn learn(&mut self, delivery: &mut Delivery<'_, '_>, keep: bool) -> bool {
        let (imsi, temporary) = self.whom();
        let (cause, access) = (*self.cause, self.topology.resolve(self.connection.phone.access));
        let phone =
            Phone { device: self.connection.phone.device, connection: self.connection.opened };
        let mut about =
            About { system: self.connection.system, phone, cause: &cause, imsi, temporary };
        let (keep, mut any, mut learned) =
            (keep && access != Access::Non3gpp, false, SmallVec::<[(Kind, &[u8]); 8]>::new());
        let mut pending = self.connection.pending.take().unwrap_or_default();
        capabilities::for_each_apart(delivery, access == Access::NbIot, &mut |kind, octets| {
            let Some(octets) = octets else {
                return self.records.outboxes.reporter.skipped(
                    about,
                    Reason::Malformed,
                    Some(kind),
                );
            };
            any = true;
            if if keep {
                self.records.take_in(about, kind, octets, &mut pending.parts, &mut pending.clear)
            } else {
                !octets.is_empty()
            } {
                learned.push((kind, octets));
            }
        });
        self.connection.pending = Some(pending);
        self.weigh_report();
        about.imsi = self.connection.phone.imsi.or(imsi);
        learned
            .into_iter()
            .for_each(|(kind, octets)| self.records.outboxes.reporter.learned(about, kind, octets));
        any
    }

    /// Reports the core's own copy, which has `count` capabilities, without storing it.
    #[inline(always)]
    pub fn report_core_copy(&mut self, delivery: &mut Delivery<'_, '_>, count: Option<u64>) {
        let reporter = &mut self.records.outboxes.reporter;
        if let Some(count) = count.filter(|_| !reporter.is_watched()) {
            return reporter.counters.count(self.connection.system, Outcome::Learned, None, count);
        }
        std::hint::cold_path();
        let is_nb_iot = self.topology.resolve(self.connection.phone.access) == Access::NbIot;
        self.tell(|reporter, about| {
            capabilities::report_each(delivery, is_nb_iot, about, reporter)
        });
    }

    /// A radio capability that waits in the connection shows its area's access, and whose a likely record is.
    pub fn weigh_report(&mut self) {
        let Connection { pending, phone, .. } = &mut *self.connection;
        let Some(pending) = pending.as_mut().filter(|_| phone.acceptance == Acceptance::Accepted)
        else {
            return;
        };
        let radio = pending.parts[RADIO].as_ref().or(pending.parts[NB_IOT_RADIO].as_ref());
        if radio.is_none() && pending.clear & (1 << RADIO | 1 << NB_IOT_RADIO) == 0 {
            return;
        }
        let same_as_held =
            phone.held.filter(|&(hash, _)| radio.is_some_and(|radio| radio.content_hash() == hash));
        if let Some((_, access)) = same_as_held {
            self.topology.note_same_access(phone.access, access, &mut self.records.outboxes);
        }
        if let Some(radio) = radio.filter(|_| phone.device != 0) {
            self.statistics.is_shared(phone.device, radio);
        }
        // After a gap, a report says nothing of the other access's copy, which may have changed unseen.
        if radio.is_some()
            && (matches!(phone.record, RecordLink::Likely { .. })
                || phone.seen.contains(Seen::COUNT_GAP))
        {
            pending.clear |= if pending.parts[RADIO].is_some() {
                3 << NB_IOT_RADIO
            } else {
                (1 << NB_IOT_RADIO) - 1
            };
        }
        if let RecordLink::Likely { key, if_as_held } = phone.record {
            if same_as_held.is_some() || !if_as_held {
                (phone.record, phone.imsi) = (RecordLink::Own(key), key.as_imsi());
                phone.seen.set(Seen::STALE_RECORD, same_as_held.is_none());
                if let Some(is_kept) = phone.keeps_tunnel.filter(|_| same_as_held.is_some())
                    && self.statistics.note_tunnel(phone.gateway, is_kept)
                {
                    self.topology.announce(
                        &Fact::KeepsTunnels(phone.gateway, is_kept),
                        &mut self.records.outboxes,
                    );
                }
            } else {
                phone.record = RecordLink::Missing;
                // It may be this phone's after all, with a capability that has changed.
                if key.is_imsi() {
                    self.records.mark(
                        key,
                        *self.cause,
                        Invalidation::flags(Flags::UNCONFIRMED, Flags::empty()),
                    );
                }
            }
        }
    }

    /// What the connection has seen of its phone since it last said so.
    #[inline(always)]
    pub fn tracking(&mut self, tunnels: TunnelChange) -> Track {
        let (node, phone) = (self.connection.node, &mut self.connection.phone);
        let is_first = !phone.seen.contains(Seen::IDENTITY_WRITTEN);
        phone.seen |= Seen::IDENTITY_WRITTEN;
        let count =
            if phone.seen.contains(Seen::COUNT_GAP) { NasCount::UNKNOWN } else { phone.count };
        // TS 33.501 6.4.2.2: each access has a count of its own.
        let is_3gpp = phone.access != Access::Non3gpp;
        let (count, tunnels) =
            (is_3gpp.then_some(count), if is_3gpp { tunnels } else { TunnelChange::None });
        Track {
            temporary: phone.temporary.filter(|_| is_first),
            guti: phone.guti,
            count,
            tunnels,
            ..Track::at(node)
        }
    }

    /// Brings the tracking of the record that the connection follows up to date.
    #[inline(always)]
    pub fn track(&mut self, tunnels: TunnelChange, reported: Option<u32>) {
        if let Some(key) = self.connection.phone.followed_key() {
            let track = Track { reported, ..self.tracking(tunnels) };
            self.records.track(key, self.cause, track);
        }
    }

    /// The record that a write goes to, which is made if there is something for it.
    fn record_to_write(
        &mut self,
        has_radio: bool,
        has_content: bool,
        is_given: bool,
    ) -> Option<Key> {
        let (system, phone) = (self.connection.system, &mut self.connection.phone);
        let key = match (phone.record, phone.imsi) {
            (RecordLink::Own(key), _) => return Some(key),
            _ if phone.access == Access::Non3gpp => return None,
            (RecordLink::Likely { .. } | RecordLink::Followed(_), _) if !is_given && !has_radio => {
                return None;
            }
            (_, Some(imsi)) => Key::imsi(system, imsi),
            _ if is_given
                || has_content && (phone.temporary.is_some() || !phone.tunnels.is_empty()) =>
            {
                self.records.shard.new_anonymous_key(system)
            }
            _ => return None,
        };
        // A record that may have been this phone's still has its former identity.
        if let Some(former) = phone.temporary.filter(|_| is_given) {
            self.records.mark(
                former,
                *self.cause,
                Invalidation { core_pool: phone.core_pool, ..Invalidation::GUTI_MAY_HAVE_CHANGED },
            );
        }
        phone.record = RecordLink::Own(key);
        phone.seen =
            (phone.seen | Seen::STALE_RECORD) - Seen::IDENTITY_WRITTEN - Seen::VOUCHED_RECORD;
        Some(key)
    }

    /// Writes what the connection has learned, once the core has accepted it or has `given` it an identity.
    pub fn write(
        &mut self,
        given: Option<Given>,
        mut set: Flags,
        mut unset: Flags,
        mut tunnels: TunnelChange,
    ) {
        if self.connection.phone.acceptance != Acceptance::Accepted && given.is_none() {
            return;
        }
        self.weigh_report();
        let (system, access) =
            (self.connection.system, self.topology.resolve(self.connection.phone.access));
        let waiting = self.connection.pending.as_ref().map(|pending| &pending.parts);
        let radio = waiting
            .and_then(|parts| parts[radio_kind(system, access == Access::NbIot).part()].as_ref())
            .map(|radio| radio.content_hash());
        let has_content = waiting.is_some_and(|parts| parts.iter().any(Option::is_some));
        let Some(key) = self.record_to_write(radio.is_some(), has_content, given.is_some()) else {
            if let Some((new, core_pool)) = given {
                self.lose_sight();
                self.records.mark(
                    new,
                    *self.cause,
                    Invalidation { core_pool, ..Invalidation::UNLINK },
                );
            }
            return;
        };

        let phone = &mut self.connection.phone;
        let is_fresh = phone.seen.contains(Seen::STALE_RECORD);
        if is_fresh || !phone.seen.contains(Seen::IDENTITY_WRITTEN) && !phone.tunnels.is_empty() {
            tunnels = if is_fresh {
                TunnelChange::All(phone.tunnels)
            } else {
                TunnelChange::Foremost(phone.tunnels)
            };
        }
        if let Some(radio) = radio {
            (phone.held, phone.seen) = (Some((radio, access)), phone.seen - Seen::COUNT_GAP);
        }
        match access {
            Access::NbIot => set |= Flags::NB_IOT,
            Access::Non3gpp => {}
            _ => unset |= Flags::NB_IOT,
        }
        if let Some(is_null) = phone.null_cipher {
            *(if is_null { &mut unset } else { &mut set }) |= Flags::CIPHERED;
        }
        let link = if let Some((new, core_pool)) = given {
            (set, unset) = (set | Flags::GUTI_CONFIRMED, unset | Flags::GUTI_MAY_HAVE_CHANGED);
            (phone.temporary, phone.core_pool, phone.guti, phone.acceptance) =
                (Some(new), core_pool, Guti::Unchanged, Acceptance::Accepted);
            phone.seen = (phone.seen | Seen::VOUCHED_RECORD)
                - Seen::UNREADABLE_NAS
                - Seen::GUTI_CHANGE_RECORDED
                - Seen::IDENTITY_WRITTEN
                - Seen::ROAMS;
            Link::Given(new)
        } else if phone.seen.contains(Seen::VOUCHED_RECORD)
            && !phone.seen.contains(Seen::UNREADABLE_NAS)
        {
            phone.temporary.filter(|_| key.is_imsi()).map_or(Link::Unknown, Link::Uses)
        } else {
            if phone.seen.contains(Seen::UNREADABLE_NAS)
                || phone.imsi.is_some() && phone.temporary.is_some()
            {
                (unset, set) = (
                    unset | Flags::GUTI_CONFIRMED,
                    if key.is_imsi() { set | Flags::GUTI_MAY_HAVE_CHANGED } else { set },
                );
            }
            phone.seen.set(
                Seen::GUTI_CHANGE_RECORDED,
                key.is_anonymous() || set.contains(Flags::GUTI_MAY_HAVE_CHANGED),
            );
            Link::Unknown
        };
        phone.seen -= Seen::STALE_RECORD;

        let evidence = cache::Evidence {
            imsi: phone.imsi,
            device: phone.device,
            security: phone.security,
            core_pool: phone.core_pool,
        };
        let area = if let Access::Like(area) = access { Some(area) } else { None };
        let gateway = (!phone.tunnels.is_empty()).then_some(phone.gateway);
        let merge_policy = if is_fresh { MergePolicy::Fresh } else { MergePolicy::Continued };
        let mut update = Update {
            merge_policy,
            link,
            evidence,
            set,
            unset,
            area,
            gateway,
            track: Some(self.tracking(tunnels)),
            ..Update::default()
        };
        if let Some(Pending { parts, clear }) = self.connection.pending.take() {
            (update.parts, update.clear) = (parts, clear);
        }
        self.records.update(key, *self.cause, update);
    }
}
