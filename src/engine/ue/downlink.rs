//! What the core says: acceptance, new identities, and its own copy of the capability.

use super::subject::Standing;
use super::uplink::detach_mark;
use super::visit::Visit;
use super::{Delivery, capabilities};
use crate::cache::{Action, Basis, Effects, Evidence, Flags, Found, Mark, Op, QmcChange, Update};
use crate::engine::records::Records;
use crate::engine::reporter::About;
use crate::types::{Key, Kind, Node, Reason};
use crate::wire::ap::{Field, Pdu, Role, values};
use crate::wire::nas::{Guti, Nas};
use crate::wire::{Octets, aper, qmc};

/// Hands over each NAS PDU of a core message; none for one that cannot be reached.
#[inline]
pub(super) fn each_nas<'a>(pdu: &Pdu<'a>, mut visit: impl FnMut(Option<&'a [u8]>)) {
    pdu.get(Field::Nas).inspect(|value| visit(aper::take_short(&mut Octets(value))));
    let unreadable = pdu
        .get(Field::Bearers)
        .is_some_and(|list| values::bearer_nas(list, |nas| visit(Some(nas))).is_none());
    if unreadable || !pdu.is_whole {
        visit(None);
    }
}

/// What the NAS of one core message comes to.
#[derive(Default)]
struct News {
    accepts: bool,
    /// The core has accepted a registration, and let the phone keep its identity.
    keeps: bool,
    given: Option<Guti>,
    unreadable: bool,
}

impl Visit<'_> {
    pub fn downlink(&mut self, delivery: &mut Delivery<'_, '_>) {
        let (role, pdu, system) = (delivery.message.role, delivery.pdu, self.connection.system);
        self.take_evidence(delivery);
        let news = self.read_nas(delivery);
        let has_capability = pdu.has(Field::Radio);
        let accepts = role != Role::Downlink || has_capability || news.accepts;
        let mut set = Flags::empty();
        if accepts {
            let record = self.record();
            record.iter().for_each(|found| self.weigh_other_node(delivery, found));
            self.accept(&record);
            if matches!(role, Role::ContextSetup | Role::Check) {
                self.supply(delivery, record);
            }
            if has_capability || pdu.has(Field::Paging) {
                self.learn(delivery, true);
            }
            set.set(Flags::SUPPLIED, has_capability && role != Role::Downlink);
        }
        let subject = &mut self.connection.subject;
        let kept = subject
            .temporary
            .filter(|_| news.keeps && !subject.blind && subject.standing == Standing::Accepted)
            .map(|key| (key, subject.evidence.realm));
        let given = news
            .given
            .map(|guti| (Key::temporary(system, guti.s_tmsi, delivery.node), guti.realm))
            .or(kept);
        let goes_blind = news.unreadable && given.is_none();
        if accepts && subject.standing == Standing::Accepted || given.is_some() {
            self.write(given, set, Flags::empty());
        }
        if goes_blind {
            self.go_blind();
        }
        if pdu.has(Field::QmcActivation) || pdu.has(Field::QmcDeactivation) {
            self.change_qmc(delivery);
        }
    }

    fn read_nas(&mut self, delivery: &Delivery<'_, '_>) -> News {
        let (mut news, system) = (News::default(), self.connection.system);
        each_nas(delivery.pdu, |nas| {
            let nas = nas.map_or(Nas::Unreadable, |nas| {
                Nas::parse(system, nas, false, self.connection.subject.null_cipher)
            });
            if nas != Nas::Other && !self.nas_is_in_order(false, delivery.tsn) {
                if let Nas::Accept(Some(guti)) | Nas::Reallocation(guti) = nas {
                    let mark = Mark {
                        unlink: true,
                        realm: guti.realm,
                        ..Mark::forget(Reason::IdentityReused)
                    };
                    self.records.mark(
                        Key::temporary(system, guti.s_tmsi, delivery.node),
                        self.cause,
                        mark,
                    );
                }
                return;
            }
            let subject = &mut self.connection.subject;
            match nas {
                Nas::Accept(guti) => (news.accepts, news.keeps, news.given) = (true, true, guti),
                Nas::Reallocation(guti) => (news.accepts, news.given) = (true, Some(guti)),
                Nas::ServiceAccept => news.accepts = true,
                Nas::SecurityMode { null_cipher } => subject.null_cipher = Some(null_cipher),
                // The core does not know the phone by the temporary identity that it claimed.
                Nas::IdentityRequest if subject.standing == Standing::Claimed => {
                    subject.imsi_is_requested = true;
                    (subject.temporary, subject.evidence.realm, subject.evidence.roams) =
                        (None, None, false);
                }
                Nas::Reject if subject.standing == Standing::Claimed => subject.disbelieve(),
                Nas::Detach => self.mark(detach_mark(system)),
                Nas::Unreadable => news.unreadable = true,
                _ => {}
            }
        });
        news
    }

    /// For a record that was learned at another core node: what the serving node says of itself.
    fn weigh_other_node(&mut self, delivery: &Delivery<'_, '_>, found: &Found) {
        let subject = &mut self.connection.subject;
        if !found.key.is_imsi()
            && ![delivery.node, Node::ANY].contains(&found.key.node)
            && subject.evidence.realm.is_none()
            && let Some(serving) = delivery
                .pdu
                .get(Field::CoreNode)
                .and_then(|value| delivery.protocol.core_node(value))
        {
            subject.evidence.realm = Some(serving.realm);
            // TS 23.501 5.4.4.1: the capability is kept through AMF reselection.
            subject.evidence.roams =
                delivery.protocol.is_ngap() && found.key.id() >> 32 & 0xffff != serving.code;
        }
        // Where the tracking areas are unknown, the phone is taken to be on the access it last used.
        if delivery.association.nb_iot_tacs.is_none()
            && self.records.policy.learn.nb_iot_tacs.is_empty()
            && subject.basis == Basis::Claimed
        {
            subject.nb_iot = found.profile.flags().contains(Flags::NB_IOT);
        }
    }

    fn change_qmc(&mut self, delivery: &Delivery<'_, '_>) {
        let kind = if delivery.protocol.is_ngap() { Kind::QmcConfig } else { Kind::EpsQmcConfig };
        let version = self.records.policy.learn.qmc_version;
        for (field, change) in [
            (Field::QmcDeactivation, QmcChange::Deactivate),
            (Field::QmcActivation, QmcChange::Activate(version)),
        ] {
            let Some(value) = delivery.pdu.get(field) else {
                continue;
            };
            if field == Field::QmcActivation {
                let mut alone = Vec::new();
                let read = if kind == Kind::QmcConfig {
                    qmc::merge(&[], value, version, &mut alone).map(|()| true)
                } else {
                    qmc::merge_trace(&[], value, &mut alone)
                };
                match read {
                    Ok(true) => self
                        .tell(|records, about| records.post.reporter.learned(about, kind, &alone)),
                    Ok(false) => continue,
                    Err(_) => {
                        self.tell(|records, about| {
                            records.post.reporter.skipped(about, Reason::Malformed, Some(kind))
                        });
                        continue;
                    }
                }
            }
            let subject = &self.connection.subject;
            let Some(key) = subject
                .key(self.connection.system)
                .filter(|_| subject.standing == Standing::Accepted)
            else {
                continue;
            };
            match self.records.shard.intern(value, self.cause.peer, &mut self.records.post) {
                Ok(value) => self.records.post.send(Op {
                    key,
                    cause: self.cause,
                    action: Action::Qmc { change, value },
                }),
                Err(_) => self.tell(|records, about| {
                    records.post.reporter.skipped(about, Reason::StoreFull, Some(kind))
                }),
            }
            self.fetch();
        }
    }
}

impl Records {
    /// UE INFORMATION TRANSFER names an S-TMSI; an ID mapping names nobody.
    pub(super) fn learn_without_connection(&mut self, delivery: &mut Delivery<'_, '_>) {
        let (system, cause) = (delivery.protocol.system, delivery.cause);
        let s_tmsi =
            delivery.pdu.get(Field::STmsi).and_then(|value| delivery.protocol.s_tmsi(value));
        let temporary = s_tmsi.map(|s_tmsi| Key::temporary(system, s_tmsi, delivery.node));
        let device =
            delivery.pdu.get(Field::MaskedImeisv).and_then(values::masked_imeisv).unwrap_or(0);
        let mut update = Update {
            basis: Basis::Claimed,
            evidence: Evidence { device, ..Evidence::default() },
            ..Update::default()
        };
        let about =
            About { system, phone: Default::default(), cause: &cause, imsi: None, temporary };
        // Only NB-IoT cells ask for a UE INFORMATION TRANSFER.
        capabilities(delivery, temporary.is_some(), |kind, octets| {
            if let Some(octets) = octets.filter(|octets| {
                self.take_in(about, kind, octets, &mut update.parts, &mut update.clear)
            }) {
                self.post.reporter.learned(about, kind, octets);
            }
        });
        temporary
            .filter(|_| update.has_content())
            .into_iter()
            .for_each(|key| self.update(key, cause, update.clone()));
    }
}
