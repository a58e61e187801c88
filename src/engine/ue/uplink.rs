//! What the radio side says: the phone's claims, its capabilities, and the signals that delete them.

use super::subject::{Standing, Subject};
use super::visit::Visit;
use super::{Delivery, capabilities};
use crate::cache::{Basis, Cause, Evidence, Flags, Mark};
use crate::engine::records::Records;
use crate::engine::reporter::About;
use crate::engine::sctp::precedes;
use crate::types::{Imsi, Key, Node, Reason, System};
use crate::wire::ap::{Field, Message, Pdu, Protocol, Role, values};
use crate::wire::nas::{Guti, Nas, Procedure, Request};
use crate::wire::{Octets, aper};

/// Why a request deletes the stored capability, if it does.
fn deletion(system: System, request: &Request) -> Option<Reason> {
    match (request.procedure, system) {
        // TS 23.501 5.4.4.1.
        (Procedure::Attach | Procedure::Emergency, System::FiveGs) => {
            Some(Reason::InitialRegistration)
        }
        // TS 23.401 5.11.2.
        (Procedure::Attach | Procedure::Emergency, _) => Some(Reason::Attach),
        // TS 24.301 5.5.3.2.2: the first TAU after a GERAN or UTRAN attach sets the same flag.
        _ if request.capability_update => Some(Reason::CapabilityUpdate),
        (Procedure::Mobility, _) if request.from_epc => Some(Reason::FromEpc),
        (Procedure::Mobility, _) if request.hidden => Some(Reason::UnreadableRegistration),
        _ => None,
    }
}

/// TS 23.501 5.4.4.1 deletes at deregistration. TS 23.401 5.11.2 keeps until the next attach.
pub(super) fn detach_mark(system: System) -> Mark {
    let forget = (system == System::FiveGs).then_some(Reason::Detach);
    Mark { forget, ..Mark::flags(Flags::DETACHED, Flags::empty()) }
}

fn key(system: System, guti: Guti, node: Node) -> Key {
    Key::temporary(system, guti.s_tmsi, node)
}

/// The NAS message of an INITIAL UE MESSAGE, and its S-TMSI IE.
fn opening(protocol: &Protocol, pdu: &Pdu<'_>) -> (Nas, Option<Guti>) {
    let nas = pdu.get(Field::Nas).and_then(|value| aper::take_short(&mut Octets(value)));
    let s_tmsi = pdu.get(Field::STmsi).and_then(|value| protocol.s_tmsi(value));
    (
        nas.map_or(Nas::Unreadable, |nas| Nas::parse(protocol.system, nas, true, None)),
        s_tmsi.map(|s_tmsi| Guti { s_tmsi, realm: None }),
    )
}

impl Records {
    fn forget_all(
        &mut self,
        system: System,
        gutis: [Option<Guti>; 3],
        node: Node,
        cause: Cause,
        reason: Reason,
    ) {
        for (index, guti) in gutis.iter().enumerate() {
            let repeats = |guti: &Guti| {
                gutis[..index].iter().flatten().any(|earlier| earlier.s_tmsi == guti.s_tmsi)
            };
            guti.filter(|guti| !repeats(guti))
                .inspect(|&guti| self.forget(key(system, guti, node), cause, reason, guti.realm));
        }
    }

    /// For a message whose connection cannot be followed: deletes whatever it might delete.
    pub fn delete_unfollowed(
        &mut self,
        protocol: &Protocol,
        message: &Message,
        pdu: &Pdu<'_>,
        node: Node,
        cause: Cause,
    ) {
        let system = protocol.system;
        self.post.reporter.skipped(About::nobody(system, &cause), Reason::OutOfOrder, None);
        if message.role == Role::PathSwitch {
            self.shard.trust().lose_move();
        }
        let (nas, s_tmsi) = opening(protocol, pdu);
        let mut gutis = [s_tmsi.filter(|_| message.role == Role::InitialUe), None, None];
        match nas {
            Nas::Request(request)
                if message.uplink == Some(true) && request.procedure == Procedure::Other =>
            {
                // What the core answers will not be seen either.
                let named = [gutis[0], request.guti].into_iter().flatten();
                return named
                    .for_each(|guti| self.mark(key(system, guti, node), cause, Mark::BLIND));
            }
            Nas::Request(request) if message.uplink == Some(true) => {
                (gutis[1], gutis[2]) = (request.guti, request.additional);
                request.imsi.inspect(|&imsi| {
                    self.forget(Key::imsi(system, imsi), cause, Reason::OutOfOrder, None)
                });
            }
            _ => {}
        }
        let handed_out = |nas: &[u8]| match Nas::parse(system, nas, false, None) {
            Nas::Accept(Some(guti)) | Nas::Reallocation(guti) => Some(guti),
            _ => None,
        };
        if message.uplink == Some(false) {
            super::downlink::each_nas(pdu, |nas| gutis[1] = gutis[1].or(nas.and_then(handed_out)));
        }
        for guti in gutis.into_iter().flatten() {
            let mark = Mark { unlink: true, realm: guti.realm, ..Mark::forget(Reason::OutOfOrder) };
            self.mark(key(system, guti, node), cause, mark);
        }
    }

    /// A message that is of no connection, or of one that has ended.
    pub(super) fn deliver_unfollowed(&mut self, delivery: &mut Delivery<'_, '_>) {
        let cause = delivery.cause;
        let about = About::nobody(delivery.protocol.system, &cause);
        capabilities(delivery, false, |kind, octets| {
            octets
                .filter(|octets| !octets.is_empty())
                .into_iter()
                .for_each(|octets| self.post.reporter.learned(about, kind, octets))
        });
        if delivery.pdu.has(Field::Nas) {
            self.delete_unfollowed(
                delivery.protocol,
                delivery.message,
                delivery.pdu,
                delivery.node,
                cause,
            );
        }
    }
}

impl Visit<'_> {
    pub fn initial_message(&mut self, delivery: &mut Delivery<'_, '_>) {
        let (system, node) = (self.connection.system, delivery.node);
        self.take_location(delivery);
        self.connection.nas_tsns[1] = Some(delivery.tsn);
        match opening(delivery.protocol, delivery.pdu) {
            (Nas::Request(mut request), s_tmsi) => {
                request.guti = request.guti.or(s_tmsi.filter(|_| request.by_s_tmsi));
                let subject = &mut self.connection.subject;
                let realm = request.guti.and_then(|guti| guti.realm);
                *subject = Subject {
                    standing: Standing::Claimed,
                    temporary: request.guti.map(|guti| key(system, guti, node)),
                    evidence: Evidence {
                        imsi: request.imsi,
                        realm,
                        roams: realm.is_some(),
                        ..Evidence::default()
                    },
                    basis: Basis::Claimed,
                    nb_iot: subject.nb_iot,
                    may_repeat: system == System::FiveGs
                        && request.procedure == Procedure::Mobility,
                    ..Subject::default()
                };
                self.requested(&request, s_tmsi, node);
                self.fetch();
            }
            // It may have been any request at all.
            (_, s_tmsi) => self.records.forget_all(
                system,
                [s_tmsi, None, None],
                node,
                self.cause,
                Reason::Malformed,
            ),
        }
        // TS 36.413 9.1.7.1: the eNB may give the QMC capability here.
        if delivery.pdu.has(Field::Qmc) {
            self.learn(delivery, true);
        }
    }

    /// Whether the phone is on NB-IoT, if the message says where it is.
    pub fn take_location(&mut self, delivery: &Delivery<'_, '_>) {
        let (listed, configured) = (
            delivery.association.nb_iot_tacs.as_deref().unwrap_or_default(),
            &self.records.policy.learn.nb_iot_tacs,
        );
        if let Some(location) = delivery
            .pdu
            .get(Field::Location)
            .filter(|_| !listed.is_empty() || !configured.is_empty())
        {
            self.connection.subject.nb_iot = delivery
                .protocol
                .eutra_tac(location)
                .is_some_and(|tac| listed.contains(&tac) || configured.contains(&tac));
        }
    }

    fn requested(&mut self, request: &Request, s_tmsi: Option<Guti>, node: Node) {
        let system = self.connection.system;
        if let Some(reason) = deletion(system, request) {
            self.begin_afresh(reason);
            let (known, cause) = (self.connection.subject.temporary, self.cause);
            let other =
                |guti: Option<Guti>| guti.filter(|&guti| Some(key(system, guti, node)) != known);
            self.records.forget_all(
                system,
                [request.guti, request.additional, s_tmsi].map(other),
                node,
                cause,
                reason,
            );
            request
                .imsi
                .filter(|_| request.imsi != self.connection.subject.imsi())
                .inspect(|&imsi| self.records.forget(Key::imsi(system, imsi), cause, reason, None));
        }
        match request.procedure {
            Procedure::Detach => self.mark(detach_mark(system)),
            // TS 23.401 4.3.12, TS 23.501 5.16.4: the core may accept it without authentication.
            Procedure::Emergency => self.connection.subject.disbelieve(),
            _ => {}
        }
    }

    fn begin_afresh(&mut self, reason: Reason) {
        self.forget(reason);
        let subject = &mut self.connection.subject;
        (subject.basis, subject.forbids, subject.may_repeat) = (Basis::Fresh, true, false);
    }

    /// False, and the connection's course is in doubt, if a later NAS message came first.
    pub fn nas_is_in_order(&mut self, uplink: bool, tsn: u32) -> bool {
        let last = &mut self.connection.nas_tsns[usize::from(uplink)];
        let late = last.is_some_and(|last| precedes(tsn, last));
        if late {
            self.lose_track()
        } else {
            *last = Some(tsn)
        }
        !late
    }

    pub fn uplink_nas(&mut self, delivery: &mut Delivery<'_, '_>) {
        let (system, node) = (self.connection.system, delivery.node);
        self.take_location(delivery);
        let nas = delivery.pdu.string(Field::Nas, &mut delivery.scratch);
        let nas = nas.map_or(Nas::Unreadable, |nas| {
            Nas::parse(system, nas, true, self.connection.subject.null_cipher)
        });
        if !matches!(nas, Nas::Other | Nas::Unreadable) {
            self.nas_is_in_order(true, delivery.tsn);
        }
        let subject = &mut self.connection.subject;
        match nas {
            Nas::Request(request) | Nas::Repeated(request) => {
                let other_imsi = request.imsi.is_some() && request.imsi != subject.imsi();
                let other_guti = request
                    .guti
                    .zip(subject.temporary)
                    .is_some_and(|(guti, known)| key(system, guti, node).id() != known.id());
                subject.may_repeat &= matches!(nas, Nas::Request(_));
                let disputed = subject.standing == Standing::Claimed && (other_imsi || other_guti);
                if subject.standing == Standing::Unknown && request.procedure == Procedure::Detach {
                    request.guti.inspect(|&guti| {
                        self.records.mark(
                            key(system, guti, node),
                            self.cause,
                            Mark { realm: guti.realm, ..detach_mark(system) },
                        )
                    });
                }
                // A repeated request says nothing new where the first has already deleted.
                if !(matches!(nas, Nas::Repeated(_))
                    && self.connection.subject.forbids
                    && !disputed)
                {
                    self.requested(&request, None, node);
                }
                if disputed {
                    self.connection.subject.disbelieve();
                }
            }
            Nas::Identity(imsi) => self.identified(imsi),
            // TS 24.501 4.4.6: the whole request may be inside, with its capability update.
            Nas::Unreadable if subject.may_repeat => {
                self.begin_afresh(Reason::UnreadableRegistration)
            }
            // The phone's first word after acceptance completes the procedure.
            _ => subject.forbids &= subject.standing != Standing::Accepted,
        }
    }

    fn identified(&mut self, imsi: Option<Imsi>) {
        let subject = &mut self.connection.subject;
        let requested = std::mem::take(&mut subject.imsi_is_requested);
        match (subject.standing, subject.imsi()) {
            (_, Some(known)) if imsi == Some(known) => {}
            (Standing::Claimed, None) if requested => {
                subject.evidence.imsi = imsi;
                if subject.forbids {
                    self.forget(if self.connection.system == System::Eps {
                        Reason::Attach
                    } else {
                        Reason::InitialRegistration
                    });
                }
                self.fetch();
            }
            // The core may go by either identity.
            (Standing::Claimed, _) => subject.disbelieve(),
            _ => {}
        }
    }

    /// TS 38.413 8.14.1, TS 36.413 8.9: each part replaces the corresponding one.
    pub fn indication(&mut self, delivery: &mut Delivery<'_, '_>) {
        let late = self.connection.indication_tsn.is_some_and(|last| precedes(delivery.tsn, last));
        if !late {
            self.connection.indication_tsn = Some(delivery.tsn);
        }
        if self.learn(delivery, !late) && !late {
            self.write(None, Flags::empty(), Flags::empty());
        }
    }

    pub fn check_response(&mut self, delivery: &Delivery<'_, '_>) {
        match delivery.pdu.get(Field::Voice).and_then(values::voice_supported) {
            Some(true) => {
                self.write(None, Flags::VOICE_KNOWN | Flags::VOICE_SUPPORTED, Flags::empty())
            }
            Some(false) => self.write(None, Flags::VOICE_KNOWN, Flags::VOICE_SUPPORTED),
            None => {}
        }
    }
}
