//! Reads a NAS message of either system.

use super::message::{CIPHERED, Nas, Request, SecurityHeader};
use super::{eps, five_gs};
use crate::types::{NasCount, System};

#[inline(always)]
pub fn security_header(system: System, pdu: &[u8]) -> SecurityHeader {
    let header = if system == System::FiveGs {
        five_gs::security_header(pdu)
    } else {
        eps::security_header(pdu)
    };
    header.unwrap_or_default()
}

/// The usual first message, with its count, as [`parse`] and [`security_header`] read it.
#[inline(always)]
pub fn service_request(system: System, pdu: &[u8]) -> Option<(Request, NasCount)> {
    if system == System::FiveGs { five_gs::service_request(pdu) } else { eps::service_request(pdu) }
}

/// The header of a ciphered message of which [`parse`] can make nothing.
#[inline(always)]
pub fn opaque(system: System, pdu: &[u8], null_cipher: Option<bool>) -> Option<SecurityHeader> {
    let (sequence, is_like_plain) =
        if system == System::FiveGs { five_gs::ciphered(pdu) } else { eps::ciphered(pdu) }?;
    let may_be_readable = null_cipher.unwrap_or(is_like_plain);
    (!may_be_readable).then(|| SecurityHeader::new(CIPHERED, sequence))
}

/// `null_cipher` is what a SECURITY MODE COMMAND said. Without one, a ciphered message is read if it
/// begins as a mobility message of its direction does, and the result is a guess.
#[inline(always)]
pub fn parse(system: System, pdu: &[u8], uplink: bool, null_cipher: Option<bool>) -> Nas {
    let nas = if system == System::FiveGs {
        five_gs::parse(pdu, uplink, null_cipher)
    } else {
        eps::parse(pdu, uplink, null_cipher)
    };
    nas.unwrap_or(Nas::Unreadable)
}
