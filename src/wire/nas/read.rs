//! Reads a NAS message of either system.

use super::message::{Nas, SecurityHeader};
use super::{eps, five_gs};
use crate::types::System;

#[inline]
pub fn security_header(system: System, pdu: &[u8]) -> SecurityHeader {
    let header = if system == System::FiveGs {
        five_gs::security_header(pdu)
    } else {
        eps::security_header(pdu)
    };
    header.unwrap_or_default()
}

/// `null_cipher` is what a SECURITY MODE COMMAND said. Without one, a ciphered message is read if it
/// begins as a mobility message of its direction does, and the result is a guess.
#[inline]
pub fn parse(system: System, pdu: &[u8], uplink: bool, null_cipher: Option<bool>) -> Nas {
    let nas = if system == System::FiveGs {
        five_gs::parse(pdu, uplink, null_cipher)
    } else {
        eps::parse(pdu, uplink, null_cipher)
    };
    nas.unwrap_or(Nas::Unreadable)
}
