//! 5GS mobility management (TS 24.501 clause 8.2).

use super::message::{CIPHERED, Guti, Nas, Procedure, Request, SecurityHeader};
use crate::types::{Imsi, NasCount};
use crate::wire::{Octets, mobile_identity::nibbles, optional::Format};

const MM: u8 = 0x7e;
const REGISTRATION_REQUEST: u8 = 0x41;
const SERVICE_REQUEST: u8 = 0x4c;
const UE_STATUS: u8 = 0x2b;
const UPDATE_TYPE: u8 = 0x53;
const CONTAINER: u8 = 0x71;
const GUTI: u8 = 0x77;
const SUCI: u8 = 1;
const S_TMSI: u8 = 4;

const OPTIONAL: Format =
    Format { fixed: &[(0x46, 1), (0x47, 7), (0x52, 6)], long: Some(0x70..=0x7f) };

#[inline(always)]
pub fn security_header(pdu: &[u8]) -> Option<SecurityHeader> {
    let &[MM, kind, _, _, _, _, sequence] = pdu.first_chunk()? else { return None };
    (1..=4).contains(&(kind & 15)).then(|| SecurityHeader::new(kind & 15, sequence))
}

/// For a ciphered message, its sequence number, and whether its content starts as a plain one does.
#[inline(always)]
pub fn ciphered(pdu: &[u8]) -> Option<(u8, bool)> {
    let &[MM, CIPHERED, .., sequence, content] = pdu.first_chunk::<8>()? else { return None };
    Some((sequence, content == MM))
}

/// TS 24.501 8.2.16: one that is integrity protected, and has its 5G-S-TMSI.
#[inline(always)]
pub fn service_request(pdu: &[u8]) -> Option<(Request, NasCount)> {
    let &[
        MM,
        1,
        _,
        _,
        _,
        _,
        sequence,
        MM,
        0,
        SERVICE_REQUEST,
        key_set,
        0,
        7,
        kind,
        a,
        b,
        c,
        d,
        e,
        f,
    ] = pdu.first_chunk()?
    else {
        return None;
    };
    let guti = Some(Guti { s_tmsi: u64::from_be_bytes([0, 0, a, b, c, d, e, f]), core_pool: None });
    let request = Request { guti, key_set: Some(key_set & 7), ..Request::default() };
    (kind & 7 == S_TMSI).then_some((request, NasCount::new(sequence)))
}

#[inline(always)]
pub fn parse(pdu: &[u8], uplink: bool, null_cipher: Option<bool>) -> Option<Nas> {
    let [MM, security, ..] = pdu else { return None };
    let plain = match security & 15 {
        0 => pdu,
        1 | 3 => pdu.get(7..)?,
        2 | 4 if null_cipher != Some(false) => pdu.get(7..)?,
        _ => return None,
    };
    match plain {
        // Some cores repeat the security header type in the inner message.
        [MM, inner, kind @ 0x41..=0x6a, body @ ..]
            if *inner == 0 || *inner <= 4 && null_cipher == Some(true) =>
        {
            message(*kind, body, uplink)
        }
        _ => None,
    }
}

fn message(kind: u8, body: &[u8], uplink: bool) -> Option<Nas> {
    // A service request has its key set in the low half of its first octet, and the others in the high.
    let [low, high] = [0, 4].map(|shift| body.first().map(|octet| octet >> shift & 7));
    let mut body = Octets(body);
    // TS 24.501 9.11.3.20: access type 2 leaves 3GPP access registered.
    let leaves_3gpp = body.0.first().is_some_and(|kind| kind & 3 != 2);
    Some(match (kind, uplink) {
        (REGISTRATION_REQUEST, true) => {
            Nas::Request(Request { key_set: high, ..registration(body, true)? })
        }
        (0x45, true) => {
            body.u8()?;
            let procedure = if leaves_3gpp { Procedure::Detach } else { Procedure::Other };
            Nas::Request(Request { key_set: high, ..named(procedure, body.lv_e()?) })
        }
        (SERVICE_REQUEST, true) => {
            body.u8()?;
            Nas::Request(Request { guti: guti(body.lv_e()?), key_set: low, ..Request::default() })
        }
        (0x4f, true) => Nas::Request(Request {
            by_s_tmsi: true,
            control_plane: true,
            key_set: high,
            ..Request::default()
        }),
        (0x5c, true) => match body.lv_e()? {
            identity if identity.first()? & 7 == SUCI => Nas::Identity(suci(identity)),
            _ => Nas::Other,
        },
        (0x5e, true) => match OPTIONAL.find(body, CONTAINER) {
            Some([MM, 0, REGISTRATION_REQUEST, inner @ ..]) => {
                Nas::Repeated(registration(Octets(inner), false)?)
            }
            _ => Nas::Other,
        },
        (0x42, false) => Nas::Accept(body.lv().and_then(|_result| allocated(body))?),
        (0x54, false) => allocated(body)?.map_or(Nas::Other, Nas::Reallocation),
        (0x4e, false) => Nas::ServiceAccept,
        (0x44 | 0x4d | 0x58, false) => Nas::Reject,
        (0x47, false) if leaves_3gpp => Nas::Detach,
        (0x5b, false) if !(2..=7).contains(&(body.0.first()? & 7)) => Nas::IdentityRequest,
        (0x5d, false) => Nas::SecurityMode {
            null_cipher: body.u8()? >> 4 == 0,
            key_set: body.u8().unwrap_or(7) & 7,
        },
        _ => Nas::Other,
    })
}

/// A 5G-GUTI or a 5G-S-TMSI (TS 24.501 9.11.3.4).
fn guti(value: &[u8]) -> Option<Guti> {
    let mut rest = Octets(value);
    let core_pool = match rest.u8()? & 7 {
        2 => Some(rest.number(3)? << 16 | rest.number(1)?),
        S_TMSI => None,
        _ => return None,
    };
    Some(Guti { core_pool, s_tmsi: u64::from(rest.u16()?) << 32 | u64::from(rest.u32()?) })
}

/// The IMSI of a SUCI under the null scheme.
fn suci(value: &[u8]) -> Option<Imsi> {
    let ([kind, mcc, mixed, mnc, _, _, scheme, _], msin) = value.split_first_chunk()?;
    (kind & 0x77 == SUCI && scheme & 15 == 0).then_some(())?;
    let home = [mcc & 15, mcc >> 4, mixed & 15, mnc & 15, mnc >> 4, mixed >> 4];
    Imsi::from_digits(home.into_iter().chain(nibbles(msin)).filter(|&digit| digit != 15))
}

fn named(procedure: Procedure, identity: &[u8]) -> Request {
    Request { procedure, imsi: suci(identity), guti: guti(identity), ..Request::default() }
}

/// The GUTI among a message's optional IEs. The outer none: it might be there and cannot be read.
fn allocated(optional: Octets<'_>) -> Option<Option<Guti>> {
    match OPTIONAL.find(optional, GUTI) {
        Some(value) => guti(value).map(Some),
        None => OPTIONAL.walk(optional, |_, _| {}).then_some(None),
    }
}

/// TS 24.501 4.4.6: the IEs that are not cleartext come in a container that holds the whole request.
fn registration(mut body: Octets<'_>, outer: bool) -> Option<Request> {
    let procedure = match body.u8()? & 7 {
        2 | 6 => Procedure::Mobility,
        3 => Procedure::Other,
        4 => Procedure::Emergency,
        _ => Procedure::Attach,
    };
    let (mut request, mut container) = (named(procedure, body.lv_e()?), None);
    let whole = OPTIONAL.walk(body, |iei, value| match (iei, value) {
        (UPDATE_TYPE, [bits, ..]) => request.capability_update |= bits & 2 != 0,
        (UE_STATUS, [bits, ..]) => request.from_epc |= bits & 1 != 0,
        (GUTI, _) => request.additional = request.additional.or(guti(value)),
        (CONTAINER, _) => container = Some(value),
        _ => {}
    });
    request.hidden = !whole;
    if request.from_epc && request.additional.is_some() {
        // TS 24.501 5.5.1.3.2: the first identity is then mapped from the EPS GUTI.
        request.guti = None;
    }
    let inner = match container.filter(|_| outer) {
        None => return Some(request),
        Some([MM, 0, REGISTRATION_REQUEST, inner @ ..]) => registration(Octets(inner), false),
        Some(_) => None,
    };
    Some(match inner {
        Some(inner)
            if (inner.procedure, inner.imsi, inner.guti)
                == (procedure, request.imsi, request.guti) =>
        {
            Request {
                capability_update: request.capability_update || inner.capability_update,
                from_epc: request.from_epc || inner.from_epc,
                hidden: request.hidden || inner.hidden,
                ..request
            }
        }
        _ => Request { hidden: true, ..request },
    })
}
