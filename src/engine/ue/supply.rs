//! Adds the radio capability to a context setup, a Match or a Check where the core omits it.

use super::Delivery;
use super::connections::Sent;
use super::subject::Standing;
use super::visit::Visit;
use crate::cache::{Basis, Blob, Flags, Found, judge};
use crate::engine::Outcome;
use crate::engine::records::Records;
use crate::types::{Kind, Node, Reason, System};
use crate::wire::ap::{Addition, Field, Role};

/// If the path drops fragments, the plain message gets through before the peer gives up
/// (RFC 9260 16: Association.Max.Retrans is 10).
const MAX_TRIES: u8 = 5;

/// TS 23.401 5.11.2, TS 23.501 5.4.4.1: NB-IoT has a copy of its own.
pub(super) fn radio_kind(system: System, nb_iot: bool) -> Kind {
    match (system, nb_iot) {
        (System::Eps, true) => Kind::EpsNbIot,
        (System::FiveGs, true) => Kind::FiveGsNbIot,
        _ => Kind::radio(system),
    }
}

impl Records {
    /// Why the message itself rules enrichment out.
    pub(super) fn bar(&self, delivery: &Delivery<'_, '_>) -> Result<(), Reason> {
        let (pdu, enrich) = (delivery.pdu, &self.policy.enrich);
        let (field, enabled) = match delivery.message.role {
            Role::ContextSetup => (Field::Radio, enrich.context_setup),
            Role::Check => (Field::Radio, enrich.check),
            _ => (Field::Paging, enrich.paging),
        };
        let bars = [
            (pdu.has(field), Reason::HasCapability),
            (pdu.has(Field::CapabilityId), Reason::HasCapabilityId),
            (!pdu.is_whole, Reason::Malformed),
            (!enabled || !self.inline, Reason::Disabled),
        ];
        bars.into_iter().find(|(applies, _)| *applies).map_or(Ok(()), |(_, reason)| Err(reason))
    }

    /// Grows the message's chunk, if its packet allows.
    pub(super) fn enrich(
        &self,
        delivery: &mut Delivery<'_, '_>,
        addition: &Addition<'_>,
    ) -> Result<(), Reason> {
        let site = delivery.site.ok_or(Reason::Fragmented)?;
        delivery.regrower.admits(site, delivery.pdu.len_with(addition))?;
        if self.policy.enrich.dry_run {
            return Err(Reason::DryRun);
        }
        delivery.regrower.grow(
            site,
            delivery.pdu,
            delivery.protocol,
            delivery.message.role,
            addition,
        )
    }
}

impl Visit<'_> {
    pub fn supply(&mut self, delivery: &mut Delivery<'_, '_>, record: Result<Found, Reason>) {
        let kind = radio_kind(self.connection.system, self.connection.subject.nb_iot);
        let barred = self.records.bar(delivery);
        let omitted = !matches!(
            barred,
            Err(Reason::HasCapability | Reason::HasCapabilityId | Reason::Malformed)
        );
        let held = if omitted {
            self.held(kind, delivery.node, record)
        } else {
            Err(Reason::HasCapability)
        };
        let supplied = barred.and(held).and_then(|capability| {
            self.records.enrich(delivery, &Addition::String(&capability)).map(|()| capability)
        });
        self.tell(|records, about| match &supplied {
            Ok(capability) => records.post.reporter.report(
                about,
                Outcome::Enriched,
                None,
                Some((kind, Some(capability))),
            ),
            Err(reason) => records.post.reporter.skipped(about, *reason, Some(kind)),
        });
        if let Ok(capability) = &supplied {
            self.connection.subject.radio = Some(capability.content_hash());
        }
        self.connection.sent =
            supplied.ok().map(|capability| Sent { tsn: delivery.tsn, tries: 1, capability });
    }

    /// The capability that the rules allow for a message that omits one.
    fn held(
        &mut self,
        kind: Kind,
        node: Node,
        record: Result<Found, Reason>,
    ) -> Result<Blob, Reason> {
        let subject = &self.connection.subject;
        if subject.forbids {
            return Err(Reason::ProcedureForbids);
        }
        let key = subject
            .key(self.connection.system)
            .filter(|_| subject.standing == Standing::Accepted)
            .ok_or(Reason::NoIdentity)?;
        let found = record?;
        // The record may have been looked up before its IMSI was adopted.
        let asked = if found.key.is_imsi() { key } else { subject.temporary.unwrap_or(key) };
        // A temporary identity may go to another phone while this one is still connected.
        let is_own = key.is_imsi()
            || found.profile.get(kind).map(|held| held.content_hash()) == subject.radio;
        let continues = subject.basis == Basis::Continued;
        match judge(&found, asked, &subject.evidence) {
            Err(Reason::LinkNotShown) if continues && is_own => {}
            Ok(()) if continues && !is_own && subject.blind => return Err(Reason::LinkNotShown),
            verdict => verdict?,
        }
        let capability = found.profile.get(kind).ok_or(Reason::NoCapability)?;
        let same_node =
            found.temporary.is_none_or(|temporary| [node, Node::ANY].contains(&temporary.node));
        if found.profile.flags().contains(Flags::SUPPLIED) && same_node {
            // The core has dropped it, for a reason that was not seen.
            self.forget(Reason::CoreOmitted);
            return Err(Reason::CoreOmitted);
        }
        self.records.shard.withheld(&found).map_or_else(|| Ok(capability.clone()), Err)
    }

    pub fn supply_again(&mut self, delivery: &mut Delivery<'_, '_>) {
        let sent = self
            .connection
            .sent
            .as_mut()
            .filter(|sent| sent.tsn == delivery.tsn && sent.tries < MAX_TRIES);
        let again = sent.is_some_and(|sent| {
            sent.tries += 1;
            self.records
                .bar(delivery)
                .and_then(|()| self.records.enrich(delivery, &Addition::String(&sent.capability)))
                .is_ok()
        });
        let outcome = if again { Outcome::Enriched } else { Outcome::Skipped };
        self.tell(|records, about| {
            records.post.reporter.report(about, outcome, Some(Reason::Retransmission), None)
        });
    }
}
