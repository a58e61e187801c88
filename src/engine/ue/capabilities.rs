//! The capabilities that a message carries.

use super::decide::{NGAP_PAGING, radio_kind};
use crate::engine::reporter::{About, Reporter};
use crate::engine::sctp::Delivery;
use crate::types::Kind;
use crate::wire::ap::{Field, Pdu, values};
use crate::wire::aper::Scratch;

/// Hands over each with its kind; none for one that is cut off. Zeros alone are no capability.
#[inline(always)]
pub fn for_each<'a>(
    pdu: &Pdu<'a>,
    scratch: &mut Scratch<'a>,
    is_nb_iot: bool,
    mut visit: impl FnMut(Kind, Option<&'a [u8]>),
) {
    let (system, is_ngap) = (pdu.protocol.system, pdu.protocol.is_ngap());
    if pdu.has(Field::Radio) {
        let radio = pdu.string(Field::Radio, scratch);
        let is_blank = |octets: &[u8]| octets.iter().all(|&octet| octet == 0);
        visit(
            radio_kind(system, is_nb_iot),
            radio.map(|octets| if is_blank(octets) { &[] } else { octets }),
        );
    }
    if !is_ngap && pdu.has(Field::Paging) {
        let kind = if is_nb_iot { Kind::EpsNbIotPaging } else { Kind::EpsPaging };
        visit(kind, pdu.string(Field::Paging, scratch));
    }
    if pdu.has_any([Field::PagingNr, Field::OtherFormat]) {
        std::hint::cold_path();
        let other_format = if is_ngap { Kind::FiveGsEutraFormat } else { Kind::EpsNrFormat };
        for (field, kind) in
            [(Field::PagingNr, Kind::EpsPagingNr), (Field::OtherFormat, other_format)]
        {
            if pdu.has(field) {
                visit(kind, pdu.string(field, scratch));
            }
        }
    }
    if is_ngap && let Some(value) = pdu.get(Field::Paging) {
        if let Some(nr) = values::paging_nr_alone(value) {
            visit(Kind::FiveGsPagingNr, Some(nr));
        } else if let Some(parts) = values::paging_parts(value, scratch) {
            for (kind, part) in
                NGAP_PAGING.into_iter().zip(parts).filter(|(_, part)| part.is_some())
            {
                visit(kind, part);
            }
        } else {
            visit(Kind::FiveGsPagingNr, None);
        }
    }
    if let Some(value) = pdu.get(Field::Qmc) {
        visit(if is_ngap { Kind::FiveGsQmc } else { Kind::EpsQmc }, Some(value));
    }
}

/// As [`for_each`], compiled once for all visitors.
#[inline(never)]
pub fn for_each_apart<'a>(
    delivery: &mut Delivery<'a, '_>,
    is_nb_iot: bool,
    visit: &mut dyn FnMut(Kind, Option<&'a [u8]>),
) {
    for_each(delivery.pdu, &mut delivery.scratch, is_nb_iot, visit);
}

/// Reports each, and stores none.
pub fn report_each(
    delivery: &mut Delivery<'_, '_>,
    is_nb_iot: bool,
    about: About<'_>,
    reporter: &mut Reporter,
) {
    for_each_apart(delivery, is_nb_iot, &mut |kind, octets| {
        if let Some(octets) = octets.filter(|octets| !octets.is_empty()) {
            reporter.learned(about, kind, octets);
        }
    });
}

/// How many [`report_each`] would report, for a PDU under 16 KiB.
#[inline(always)]
pub fn count(pdu: &Pdu<'_>) -> u64 {
    let mut count = 0;
    for_each(pdu, &mut Scratch(&mut []), false, |_, octets| {
        count += u64::from(octets.is_some_and(|octets| !octets.is_empty()))
    });
    count
}
