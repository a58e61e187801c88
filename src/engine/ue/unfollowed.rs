//! Messages whose connection cannot be followed. They teach nothing, and delete whatever they might.

use super::capabilities;
use crate::cache::{Cause, Invalidation};
use crate::engine::reporter::About;
use crate::engine::sctp::Delivery;
use crate::engine::store::Records;
use crate::types::{Key, Node, Reason, System};
use crate::wire::ap::bearers::Bearers;
use crate::wire::ap::values::{self, Location};
use crate::wire::ap::{Field, Message, Pdu, Role};
use crate::wire::nas::{self, Guti, Nas, Procedure};
use crate::wire::{Octets, aper};

#[inline(always)]
pub fn key_of(system: System, guti: Guti, node: Node) -> Key {
    Key::temporary(system, guti.s_tmsi, node)
}

/// A message's own NAS PDU.
#[inline(always)]
pub fn nas_of<'a>(pdu: &Pdu<'a>) -> Option<&'a [u8]> {
    aper::take_short(&mut Octets(pdu.get(Field::Nas)?))
}

#[inline(always)]
pub fn s_tmsi_of(pdu: &Pdu<'_>) -> Option<Guti> {
    Some(Guti { s_tmsi: values::s_tmsi(pdu.protocol, pdu.get(Field::STmsi)?)?, core_pool: None })
}

/// Deletes under each of these identities, once.
pub fn forget_each(
    records: &mut Records,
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
        if let Some(guti) = guti.filter(|guti| !repeats(guti)) {
            records.forget(key_of(system, guti, node), cause, reason, guti.core_pool);
        }
    }
}

/// For a message that came out of order.
pub fn delete(records: &mut Records, message: &Message, pdu: &Pdu<'_>, node: Node, cause: Cause) {
    let system = pdu.protocol.system;
    records.outboxes.reporter.skipped(About::nobody(system, &cause), Reason::OutOfOrder, None);
    if message.role == Role::PathSwitch {
        records.shard.trust().lose_move();
    }
    let mut gutis = [s_tmsi_of(pdu).filter(|_| message.role == Role::InitialUe), None, None];
    if message.uplink == Some(false) {
        let handed_out = |octets| match nas::parse(system, octets, false, None) {
            Nas::Accept(Some(guti)) | Nas::Reallocation(guti) => Some(guti),
            _ => None,
        };
        gutis[1] = nas_of(pdu).into_iter().chain(Bearers::of(pdu).nas).find_map(handed_out);
    } else if let Some(Nas::Request(request)) =
        nas_of(pdu).map(|octets| nas::parse(system, octets, true, None))
    {
        let is_non_3gpp = pdu
            .get(Field::Location)
            .is_some_and(|value| values::location(pdu.protocol, value) == Location::Non3gpp);
        if request.procedure == Procedure::Other || is_non_3gpp {
            // What the core answers will not be seen either.
            let named = [gutis[0], request.guti].into_iter().flatten();
            return named.for_each(|guti| {
                records.mark(key_of(system, guti, node), cause, Invalidation::GUTI_MAY_HAVE_CHANGED)
            });
        }
        (gutis[1], gutis[2]) = (request.guti, request.additional);
        request.imsi.inspect(|&imsi| {
            records.forget(Key::imsi(system, imsi), cause, Reason::OutOfOrder, None)
        });
    }
    for guti in gutis.into_iter().flatten() {
        records.mark(
            key_of(system, guti, node),
            cause,
            Invalidation {
                unlink: true,
                core_pool: guti.core_pool,
                ..Invalidation::forget(Reason::OutOfOrder)
            },
        );
    }
}

/// For a message that is of no connection, or of one that has ended.
#[cold]
pub fn deliver(delivery: &mut Delivery<'_, '_>, records: &mut Records) {
    let cause = *delivery.cause;
    capabilities::report_each(
        delivery,
        false,
        About::nobody(delivery.system(), &cause),
        &mut records.outboxes.reporter,
    );
    if delivery.pdu.has(Field::Nas) {
        delete(records, delivery.message(), delivery.pdu, delivery.core, cause);
    }
}
