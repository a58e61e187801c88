//! The capabilities that a message carries.

use super::decide::{NGAP_PAGING, radio_kind};
use crate::engine::reporter::{About, Reporter};
use crate::engine::sctp::Delivery;
use crate::types::Kind;
use crate::wire::ap::{Field, values};

/// Hands over each with its kind; none for one that is cut off. Zeros alone are no capability.
#[inline(always)]
pub fn for_each<'a>(
    delivery: &mut Delivery<'a, '_>,
    is_nb_iot: bool,
    mut visit: impl FnMut(Kind, Option<&'a [u8]>),
) {
    let (pdu, scratch) = (delivery.pdu, &mut delivery.scratch);
    let (system, is_ngap) = (pdu.protocol.system, pdu.protocol.is_ngap());
    let others: &[_] = if is_ngap {
        &[(Field::OtherFormat, Kind::FiveGsEutraFormat)]
    } else {
        &[
            (Field::Paging, if is_nb_iot { Kind::EpsNbIotPaging } else { Kind::EpsPaging }),
            (Field::PagingNr, Kind::EpsPagingNr),
            (Field::OtherFormat, Kind::EpsNrFormat),
        ]
    };
    if pdu.has(Field::Radio) {
        let radio = pdu.string(Field::Radio, scratch);
        visit(
            radio_kind(system, is_nb_iot),
            radio.map(|octets| if octets.iter().all(|&octet| octet == 0) { &[] } else { octets }),
        );
    }
    for &(field, kind) in others.iter().filter(|(field, _)| pdu.has(*field)) {
        visit(kind, pdu.string(field, scratch));
    }
    match pdu
        .get(Field::Paging)
        .filter(|_| is_ngap)
        .map(|value| values::paging_parts(value, scratch))
    {
        Some(Some(parts)) => NGAP_PAGING
            .into_iter()
            .zip(parts)
            .filter(|(_, part)| part.is_some())
            .for_each(|(kind, part)| visit(kind, part)),
        Some(None) => visit(Kind::FiveGsPagingNr, None),
        None => {}
    }
    if let Some(value) = pdu.get(Field::Qmc) {
        visit(if is_ngap { Kind::FiveGsQmc } else { Kind::EpsQmc }, Some(value));
    }
}

/// Reports each, and stores none.
pub fn report_each(
    delivery: &mut Delivery<'_, '_>,
    is_nb_iot: bool,
    about: About<'_>,
    reporter: &mut Reporter,
) {
    for_each(delivery, is_nb_iot, |kind, octets| {
        if let Some(octets) = octets.filter(|octets| !octets.is_empty()) {
            reporter.learned(about, kind, octets);
        }
    });
}
