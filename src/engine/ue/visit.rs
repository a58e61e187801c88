//! One message's dealings with its connection's record.

use super::connections::Connection;
use super::subject::Standing;
use super::supply::radio_kind;
use super::{Delivery, Talk, capabilities};
use crate::cache::{Basis, Cause, Evidence, Flags, Found, Link, Mark, Update, judge};
use crate::engine::records::Records;
use crate::engine::reporter::About;
use crate::types::{Imsi, Key, Reason};
use crate::wire::ap::{Field, values};

pub struct Visit<'a> {
    pub place: u32,
    pub connection: &'a mut Connection,
    pub cause: Cause,
    pub records: &'a mut Records,
}

impl Visit<'_> {
    /// The subscriber for an event: its IMSI is the connection's, or that of a record whose link is shown.
    pub fn whom(&mut self) -> (Option<Imsi>, Option<Key>) {
        let subject = self.connection.subject;
        let guess = (subject.imsi().is_none() && self.records.post.reporter.is_watched())
            .then(|| self.record().ok())
            .flatten();
        let guess = guess
            .zip(subject.temporary)
            .filter(|(found, key)| judge(found, *key, &subject.evidence).is_ok());
        (subject.imsi().or(guess.and_then(|(found, _)| found.imsi)), subject.temporary)
    }

    pub fn tell(&mut self, report: impl FnOnce(&mut Records, About<'_>)) {
        let (imsi, temporary) = self.whom();
        report(
            self.records,
            About {
                system: self.connection.system,
                phone: self.connection.phone(),
                cause: &self.cause,
                imsi,
                temporary,
            },
        );
    }

    pub fn passed(&mut self, mark: u64) {
        if self.records.post.reporter.is_watched() {
            self.tell(|records, about| records.post.reporter.passed(about, mark));
        }
    }

    /// The record under the connection's identity, as it is now.
    pub fn record(&mut self) -> Result<Found, Reason> {
        let subject = &self.connection.subject;
        let key = subject.key(self.connection.system).ok_or(Reason::NoIdentity)?;
        let found = match &self.connection.fetched {
            _ if self.records.owns(key) => self.records.find(key, subject.evidence.realm),
            Some((fetched, found))
                if *fetched == key
                    && found.as_ref().is_none_or(|found| self.records.shard.is_current(found)) =>
            {
                found.clone()
            }
            _ => return Err(Reason::NotFetched),
        };
        found.ok_or(Reason::UnknownSubscriber)
    }

    /// Has another worker's record sent, so that it is here for the core's next message.
    pub fn fetch(&mut self) {
        let Some(key) = self.connection.subject.key(self.connection.system) else {
            return;
        };
        let (owner, post) = (self.records.post.owner(key), &mut self.records.post);
        if owner != post.me {
            self.connection.fetched = None;
            self.connection.fetches = self.connection.fetches.wrapping_add(1);
            let ticket = Some(self.connection.ticket(self.place));
            post.talk(
                owner,
                Talk::Fetch { key, realm: self.connection.subject.evidence.realm, ticket },
            );
        }
    }

    /// Deletes the capabilities under every identity of the connection.
    pub fn forget(&mut self, reason: Reason) {
        let (subject, system) = (&mut self.connection.subject, self.connection.system);
        // Under an IMSI that came from the record, the temporary identity is still good.
        let keeps_link = subject.standing == Standing::Accepted;
        for key in subject.keys(system) {
            let mark = Mark {
                unlink: key.is_imsi() && !keeps_link,
                realm: subject.evidence.realm,
                ..Mark::forget(reason)
            };
            self.records.mark(key, self.cause, mark);
            if keeps_link {
                break;
            }
        }
        (self.connection.parts, self.connection.clear) = Default::default();
        self.fetch();
    }

    pub fn mark(&mut self, mark: Mark) {
        let subject = &self.connection.subject;
        if let Some(key) = subject.key(self.connection.system) {
            self.records.mark(key, self.cause, Mark { realm: subject.evidence.realm, ..mark });
            self.fetch();
        }
    }

    /// An unreadable message may have given the phone another temporary identity.
    pub fn go_blind(&mut self) {
        if !std::mem::replace(&mut self.connection.subject.blind, true) {
            self.mark(Mark::BLIND);
        }
    }

    /// Allows for messages of the association that were missed since the connection's last.
    pub fn catch_up(&mut self, misses: u32) {
        if std::mem::replace(&mut self.connection.misses, misses) != misses {
            self.lose_track();
            // Its release and the next phone's first message may be among them.
            self.connection.subject.disbelieve();
            (self.connection.parts, self.connection.clear) = Default::default();
        }
    }

    /// A message of the connection may have been missed, or has come out of order.
    pub fn lose_track(&mut self) {
        if self.connection.subject.may_repeat {
            self.forget(Reason::UnreadableRegistration);
        }
        self.go_blind();
        if self.connection.subject.standing == Standing::Claimed {
            self.connection.subject.disbelieve();
        }
    }

    /// Notes the Masked IMEISV and the security capabilities that the message shows.
    pub fn take_evidence(&mut self, delivery: &Delivery<'_, '_>) {
        let subject = &mut self.connection.subject;
        let device =
            delivery.pdu.get(Field::MaskedImeisv).and_then(values::masked_imeisv).unwrap_or(0);
        let security =
            delivery.pdu.get(Field::Security).map(|value| delivery.protocol.security(value));
        if device != 0 && ![0, device].contains(&subject.evidence.device) {
            // The ids have passed to another phone unseen.
            subject.disbelieve();
            (self.connection.parts, self.connection.clear) = Default::default();
        }
        subject.evidence.device = if device == 0 { subject.evidence.device } else { device };
        subject.evidence.security = security.or(subject.evidence.security);
    }

    /// Takes the message's capabilities into the connection, and reports each.
    pub fn learn(&mut self, delivery: &mut Delivery<'_, '_>, keep: bool) -> bool {
        let (imsi, temporary) = self.whom();
        let about = About {
            system: self.connection.system,
            phone: self.connection.phone(),
            cause: &self.cause,
            imsi,
            temporary,
        };
        let (connection, records, mut any) = (&mut *self.connection, &mut *self.records, false);
        capabilities(delivery, connection.subject.nb_iot, |kind, octets| match octets {
            None => records.post.reporter.skipped(about, Reason::Malformed, Some(kind)),
            Some(octets) => {
                any = true;
                if keep
                    && records.take_in(
                        about,
                        kind,
                        octets,
                        &mut connection.parts,
                        &mut connection.clear,
                    )
                    || !keep && !octets.is_empty()
                {
                    records.post.reporter.learned(about, kind, octets);
                }
            }
        });
        any
    }

    /// The core has accepted the phone. If the record is shown to be this phone's, its IMSI is adopted.
    pub fn accept(&mut self, record: &Result<Found, Reason>) {
        let subject = &mut self.connection.subject;
        if subject.standing == Standing::Claimed {
            subject.standing = Standing::Accepted;
        }
        subject.may_repeat = false;
        let (Ok(found), Some(key), Standing::Accepted) =
            (record, subject.key(self.connection.system), subject.standing)
        else {
            return;
        };
        let doubted = self
            .records
            .shard
            .withheld(found)
            .is_some_and(|reason| matches!(reason, Reason::Unconfirmed | Reason::Loading));
        if subject.basis == Basis::Continued || doubted {
            return;
        }
        // After an attach the SIM may be in another phone.
        let of_the_sim = Evidence { device: 0, security: None, ..subject.evidence };
        if judge(found, key, &subject.evidence).is_ok()
            || subject.basis == Basis::Fresh && judge(found, key, &of_the_sim).is_ok()
        {
            subject.evidence.imsi = subject.imsi().or(found.imsi);
            subject.basis =
                if subject.basis == Basis::Fresh { Basis::Fresh } else { Basis::Continued };
        }
    }

    /// Writes what the connection has learned, once the core has accepted it or has `given` it an identity.
    pub fn write(&mut self, given: Option<(Key, Option<u64>)>, set: Flags, unset: Flags) {
        let (system, connection) = (self.connection.system, &mut *self.connection);
        let subject = &mut connection.subject;
        let Some(key) = subject
            .key(system)
            .filter(|_| subject.standing == Standing::Accepted)
            .or(given.map(|(key, _)| key))
        else {
            return;
        };
        let mut update = Update {
            basis: subject.basis,
            evidence: subject.evidence,
            set,
            unset,
            ..Update::default()
        };
        (update.parts, update.clear) =
            (std::mem::take(&mut connection.parts), std::mem::take(&mut connection.clear));
        if let Some(radio) = &update.parts[radio_kind(system, subject.nb_iot).part()] {
            subject.radio = Some(radio.content_hash());
        }
        if subject.nb_iot {
            update.set |= Flags::NB_IOT
        } else {
            update.unset |= Flags::NB_IOT
        }
        if let Some((new, realm)) = given {
            // The record comes by way of other workers, and this connection's next write may come first.
            if self.records.post.workers() > 1 && !key.is_imsi() && key.id() != new.id() {
                let mark = Mark { realm, before: self.cause.stamp, ..Mark::UNLINK };
                self.records.mark(new, self.cause, mark);
            }
            // An equal S-TMSI of another pool is another identity, and its entry another phone's.
            let former = update.evidence.realm;
            if key == new && former.is_some() && former != realm {
                update.basis = Basis::Fresh;
                self.records.mark(key, self.cause, Mark { realm: former, ..Mark::BLIND });
            }
            // The former identity's entry is found within its own realm.
            update.evidence.realm =
                if key.is_imsi() || key == new { realm } else { update.evidence.realm };
            (update.link, update.realm, update.set) =
                (Link::Given(new), realm, update.set | Flags::SHOWN);
            update.unset |= Flags::BLIND;
            (subject.temporary, subject.evidence.realm, subject.blind, subject.standing) =
                (Some(new), realm, false, Standing::Accepted);
        } else if subject.blind {
            (update.set, update.unset) = (update.set | Flags::BLIND, update.unset | Flags::SHOWN);
        }
        if given.is_none() && key.is_imsi() {
            update.link = subject.temporary.map_or(Link::Unknown, Link::Uses);
        }
        if given.is_some() || update.has_content() {
            subject.basis = Basis::Continued;
        }
        self.records.update(key, self.cause, update);
        self.fetch();
    }
}
