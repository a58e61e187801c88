//! Handover and path switch: the target connection takes the source's subject, from whichever worker has it.

use super::connections::Ticket;
use super::subject::{Standing, Subject};
use super::{Delivery, Talk, Ues};
use crate::cache::{Flags, Mark, Peer};
use crate::engine::records::Records;
use crate::types::Stamp;
use crate::wire::ap::{Field, Role};

/// How a target names its source.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// A hash of the transparent container, which the core passes on untouched.
    Container(u64),
    CoreKey(u64),
}

impl Records {
    /// The phone goes on under a connection that does not know its record.
    pub(super) fn orphan(&mut self, subject: &Subject) {
        let key = subject.temporary.and_then(|temporary| subject.key(temporary.system()));
        let (cause, realm) = (self.cause(0, Peer::CONTROL, ""), subject.evidence.realm);
        key.inspect(|&key| self.mark(key, cause, Mark { realm, ..Mark::BLIND }));
    }
}

impl Ues {
    pub(super) fn moving(
        &mut self,
        place: u32,
        delivery: &Delivery<'_, '_>,
        records: &mut Records,
    ) {
        let system = delivery.protocol.system;
        let container = delivery.pdu.get(Field::Container).map(|octets| {
            let (words, tail) = octets.as_chunks();
            let words = words
                .iter()
                .copied()
                .map(u64::from_le_bytes)
                .chain(tail.iter().copied().map(u64::from));
            words.fold(system as u64, |hash, word| self.seed.hash(hash ^ word).0)
        });
        let source = match delivery.message.role {
            Role::HandoverRequired => return self.connections.set_container(place, container),
            Role::HandoverRequest => container.map(Source::Container),
            _ => delivery
                .id(Field::SourceCoreId)
                .map(|id| Source::CoreKey(self.connections.core_key(system, delivery.node, id))),
        };
        let Some((source, mut visit)) = source.zip(self.visit(place, delivery.cause, records))
        else {
            return;
        };
        visit.take_location(delivery);
        let ticket = visit.connection.ticket(place);
        let me = records.post.me;
        for worker in (0..records.post.workers()).filter(|&worker| worker != me) {
            // The source of a handover finds out by itself, at its release.
            if !records.post.talk(worker, Talk::Seek { source, ticket })
                && matches!(source, Source::CoreKey(_))
            {
                records.shard.trust().lose_move();
            }
        }
        if let Some((subject, opened)) = self.hand_on(source) {
            self.inherit(ticket, source, subject, opened, records);
        }
    }

    /// The subject of a source connection on this worker, and when that was opened.
    pub(super) fn hand_on(&mut self, source: Source) -> Option<(Subject, Stamp)> {
        let (place, shared) = match source {
            Source::Container(hash) => self.connections.by_container.get(hash)?,
            Source::CoreKey(key) => (self.connections.with_core_key(key)?, false),
        };
        let connection = self.connections.slab.get(place)?;
        let (mut subject, opened) = (connection.subject, connection.opened);
        match source {
            Source::Container(_) => self.connections.set_container(place, None),
            // TS 36.413 8.4.4: the core sends the source no release after a path switch.
            Source::CoreKey(_) => self.connections.close(place),
        }
        if shared || subject.standing != Standing::Accepted {
            subject.disbelieve();
        }
        Some((subject, opened))
    }

    pub(super) fn inherit(
        &mut self,
        ticket: Ticket,
        source: Source,
        mut subject: Subject,
        opened: Stamp,
        records: &mut Records,
    ) {
        let cause = records.cause(0, Peer::CONTROL, "");
        let Some(mut visit) = self
            .connections
            .by_ticket(ticket)
            .is_some()
            .then(|| self.visit(ticket.place, cause, records))
            .flatten()
        else {
            return records.orphan(&subject);
        };
        let own = visit.connection.subject;
        let other_device = own.evidence.device != 0
            && ![0, own.evidence.device].contains(&subject.evidence.device);
        let other_security =
            own.evidence.security.zip(subject.evidence.security).is_some_and(|(a, b)| a != b);
        match (visit.connection.inherited, source) {
            // A core id that was used again belongs to its newest connection.
            (Some(first), Source::CoreKey(_)) if first > opened => return,
            (None, _) if own.standing == Standing::Accepted => {
                return visit.records.orphan(&subject);
            }
            (Some(_), Source::Container(_)) => {
                visit.go_blind();
                visit.records.orphan(&subject);
                subject.disbelieve();
            }
            _ if other_device || other_security => {
                subject = Subject { basis: own.basis, ..Subject::default() }
            }
            _ => {}
        }
        subject.evidence.device =
            if own.evidence.device == 0 { subject.evidence.device } else { own.evidence.device };
        subject.evidence.security = own.evidence.security.or(subject.evidence.security);
        (visit.connection.subject, visit.connection.inherited) =
            (Subject { nb_iot: own.nb_iot, ..subject }, Some(opened));
        if own.blind {
            visit.go_blind();
        }
        if visit.connection.parts.iter().any(Option::is_some) {
            visit.write(None, Flags::empty(), Flags::empty());
        }
        visit.fetch();
    }
}
