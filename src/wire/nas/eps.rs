//! EPS mobility management (TS 24.301 clause 8.2).

use super::message::{CIPHERED, Guti, Nas, Procedure, Request, SecurityHeader};
use crate::types::NasCount;
use crate::wire::{Octets, mobile_identity, optional::Format};

const EMM: u8 = 0x07;
const ESM: u8 = 0x02;
const GUTI: u8 = 0x50;
const RADIO_CAPABILITY_UPDATE: u8 = 0xa0;
const OLD_GUTI_TYPE: u8 = 0xe0;
const UE_STATUS: u8 = 0x6d;

const OPTIONAL: Format = Format {
    fixed: &[
        (0x13, 5),
        (0x17, 1),
        (0x19, 3),
        (0x52, 5),
        (0x53, 1),
        (0x55, 4),
        (0x59, 1),
        (0x5a, 1),
        (0x5c, 2),
    ],
    long: Some(0x78..=0x7f),
};

#[inline(always)]
pub fn security_header(pdu: &[u8]) -> Option<SecurityHeader> {
    match (pdu.first()? >> 4, pdu[0] & 15) {
        (kind @ 1..=5, EMM) => Some(SecurityHeader::new(kind, *pdu.get(5)?)),
        (12.., EMM) => Some(SecurityHeader {
            count: NasCount::short(*pdu.get(1)?),
            ..SecurityHeader::default()
        }),
        _ => None,
    }
}

/// For a ciphered message, its sequence number, and whether its content starts as a plain one does.
#[inline(always)]
pub fn ciphered(pdu: &[u8]) -> Option<(u8, bool)> {
    let &[first, .., sequence, content] = pdu.first_chunk::<7>()?;
    (first == CIPHERED << 4 | EMM).then_some((sequence, content == EMM))
}

/// TS 24.301 8.2.25.
#[inline(always)]
pub fn service_request(pdu: &[u8]) -> Option<(Request, NasCount)> {
    let &[first, count] = pdu.first_chunk()?;
    (first & 0xcf == 0xc0 | EMM)
        .then(|| (Request { by_s_tmsi: true, ..Request::default() }, NasCount::short(count)))
}

#[inline(always)]
pub fn parse(pdu: &[u8], uplink: bool, null_cipher: Option<bool>) -> Option<Nas> {
    let service = Request { by_s_tmsi: true, ..Request::default() };
    // TS 24.301 9.3.1: the security header type sits above the protocol discriminator.
    let (plain, sure) = match (pdu.first()? >> 4, pdu[0] & 15) {
        (_, ESM) => return Some(Nas::Other),
        (0, EMM) => (pdu, true),
        (1 | 3 | 5, EMM) => (pdu.get(6..)?, true),
        (2 | 4, EMM) if null_cipher != Some(false) => (pdu.get(6..)?, null_cipher.is_some()),
        (12.., EMM) if uplink => return Some(Nas::Request(service)),
        _ => return None,
    };
    match plain {
        // Some cores repeat the security header type in the inner message.
        [first, kind, body @ ..] if *first == EMM || sure && first & 15 == EMM => {
            message(*kind, body, uplink, sure)
        }
        _ => sure.then_some(Nas::Other),
    }
}

fn message(kind: u8, body: &[u8], uplink: bool, sure: bool) -> Option<Nas> {
    let key_set = body.first().map(|octet| octet >> 4 & 7);
    let mut body = Octets(body);
    Some(match (kind, uplink) {
        (0x41, true) => Nas::Request(Request { key_set, ..attach(body)? }),
        (0x48, true) => Nas::Request(Request { key_set, ..update(body)? }),
        (0x45, true) => {
            let procedure = if body.u8()? & 7 == 2 { Procedure::Other } else { Procedure::Detach };
            Nas::Request(Request { key_set, ..named(procedure, body.lv()?) })
        }
        (0x4c | 0x4d, true) => Nas::Request(Request {
            by_s_tmsi: true,
            control_plane: kind == 0x4d,
            key_set,
            ..Request::default()
        }),
        (0x56, true) => {
            mobile_identity::imsi(body.lv()?).map_or(Nas::Other, |imsi| Nas::Identity(Some(imsi)))
        }
        (0x42, false) => {
            let _result_timer_areas_and_session = (body.take(2)?, body.lv()?, body.lv_e()?);
            accept(body)?
        }
        (0x49, false) => body.u8().and_then(|_result| accept(body))?,
        (0x50, false) => Nas::Reallocation(guti(body.lv()?)?),
        (0x4f, false) => Nas::ServiceAccept,
        (0x44 | 0x4b | 0x4e | 0x54, false) => Nas::Reject,
        (0x45, false) if body.0.first()? & 7 != 3 => Nas::Detach,
        (0x55, false) if !(2..=4).contains(&(body.0.first()? & 7)) => Nas::IdentityRequest,
        (0x5d, false) => Nas::SecurityMode {
            null_cipher: body.u8()? & 0x70 == 0,
            key_set: body.u8().unwrap_or(7) & 7,
        },
        (0x41..=0x69, _) => Nas::Other,
        _ => return sure.then_some(Nas::Other),
    })
}

/// TS 24.301 9.9.3.12.
fn guti(value: &[u8]) -> Option<Guti> {
    let mut rest = Octets(value);
    (rest.u8()? & 7 == 6).then_some(())?;
    Some(Guti { core_pool: Some(rest.number(5)?), s_tmsi: rest.number(5)? })
}

fn named(procedure: Procedure, identity: &[u8]) -> Request {
    Request {
        procedure,
        imsi: mobile_identity::imsi(identity),
        guti: guti(identity),
        ..Request::default()
    }
}

/// None if a GUTI might be there and cannot be read.
fn accept(optional: Octets<'_>) -> Option<Nas> {
    match OPTIONAL.find(optional, GUTI) {
        Some(value) => guti(value).map(|guti| Nas::Accept(Some(guti))),
        None => OPTIONAL.walk(optional, |_, _| {}).then_some(Nas::Accept(None)),
    }
}

fn attach(mut body: Octets<'_>) -> Option<Request> {
    // Types 3 and 6 are restricted local operator services and emergency.
    let procedure =
        if matches!(body.u8()? & 7, 3 | 6) { Procedure::Emergency } else { Procedure::Attach };
    let request = named(procedure, body.lv()?);
    let whole = body.lv().and_then(|_network_capability| body.lv_e()).is_some();
    Some(if whole { with_optional(request, body) } else { request })
}

fn update(mut body: Octets<'_>) -> Option<Request> {
    body.u8()?;
    let request = named(Procedure::Mobility, body.lv()?);
    Some(with_optional(request, body))
}

fn with_optional(mut request: Request, optional: Octets<'_>) -> Request {
    let mut mapped = false;
    let whole = OPTIONAL.walk(optional, |iei, value| match (iei, iei & 0xf0) {
        (GUTI, _) => request.additional = request.additional.or(guti(value)),
        // TS 24.501 9.11.3.56: registered on 5GS, so the old GUTI is mapped from there.
        (UE_STATUS, _) => request.from_5gs |= value.first().is_some_and(|status| status & 2 != 0),
        (_, RADIO_CAPABILITY_UPDATE) => request.capability_update |= iei & 1 != 0,
        (_, OLD_GUTI_TYPE) => mapped |= iei & 1 != 0,
        _ => {}
    });
    if mapped || request.from_5gs {
        request.additional = request.additional.or(request.guti);
        request.guti = None;
    }
    Request { hidden: !whole, ..request }
}
