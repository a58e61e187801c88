//! NAS messages as they cross the link (TS 24.301 and TS 24.501, clauses 4.4, 8 and 9).
//!
//! The network is 001 01. Whatever would be ciphered is noise of the right length.

use super::call::Call;
use super::per::{Writer, octets};
use super::procedure::{Message, Procedure};
use crate::load::{Population, Side, System};

const INTEGRITY: u8 = 1;
const CIPHERED: u8 = 2;
const NEW_CONTEXT: u8 = 3;
const CIPHERED_NEW_CONTEXT: u8 = 4;

/// The security header, with its MAC and sequence number.
#[inline(always)]
fn protect<'a>(call: &Call, from: Side, header: u8, out: &'a mut Writer) -> &'a mut Writer {
    match call.node().system() {
        System::Eps => out.put([header << 4 | 7]),
        System::FiveGs => out.put([0x7e, header]),
    };
    let phone = call.phone();
    let count = if from == Side::Ran { phone.uplink_count } else { phone.downlink_count };
    out.noise(call.nonce(from as u8), 4).put([count])
}

#[inline]
fn ciphered<'a>(
    call: &Call,
    from: Side,
    header: u8,
    len: u8,
    out: &'a mut Writer,
) -> &'a mut Writer {
    protect(call, from, header, out).noise(call.nonce(2 + from as u8), len.into())
}

/// The NAS-PDU of a message, with its length.
#[inline]
pub(super) fn write<'a>(call: &Call, message: Message, out: &'a mut Writer) -> &'a mut Writer {
    let system = call.node().system();
    out.with_length(|out| {
        let downlink = |len, out| ciphered(call, Side::Core, CIPHERED, len, out);
        match message {
            Message::UplinkNas(len) => ciphered(call, Side::Ran, CIPHERED, len, out),
            Message::SecurityModeComplete => {
                // In 5GS it holds the whole registration request.
                let len = if system == System::Eps { 13 } else { 71 };
                ciphered(call, Side::Ran, CIPHERED_NEW_CONTEXT, len, out)
            }
            Message::DownlinkNas if call.procedure.changes_guti(system) => downlink(39, out),
            Message::DownlinkNas => downlink(26, out),
            Message::ContextSetup if call.procedure == Procedure::Attach => downlink(82, out),
            // SERVICE ACCEPT
            Message::ContextSetup => downlink(11, out),
            Message::SessionSetup => downlink(94, out),
            _ if system == System::Eps => eps_cleartext(call, message, out),
            _ => five_gs_cleartext(call, message, out),
        }
    })
}

/// Whether the GUTI that the phone names is another core node's.
fn is_arrival(call: &Call) -> bool {
    matches!(call.procedure, Procedure::AreaUpdate { arrival: true, .. })
}

/// The GUMMEI of the phone's GUTI.
#[inline]
pub(super) fn registered_mme(call: &Call) -> [u8; 6] {
    if is_arrival(call) { octets!("00f110 0003 07") } else { octets!("00f110 0002 01") }
}

#[inline]
fn eps_cleartext<'a>(call: &Call, message: Message, out: &'a mut Writer) -> &'a mut Writer {
    let (phone, algorithms) = (call.phone(), call.algorithms());
    let guti = |out: &mut Writer| {
        out.put(octets!("0b f6")).put(registered_mme(call)).put(phone.tmsi.to_be_bytes());
    };
    match (message, call.procedure) {
        (Message::AuthenticationRequest, _) => {
            out.put([0x07, 0x52, phone.key_set]).noise(call.nonce(4), 16);
            out.put([16]).noise(call.nonce(5), 16)
        }
        (Message::AuthenticationResponse, _) => out.put(octets!("0753 08")).noise(call.nonce(6), 8),
        (Message::SecurityModeCommand, _) => {
            // 128-EEA2 and 128-EIA2, and a request for the IMEISV.
            protect(call, Side::Core, NEW_CONTEXT, out).put([0x07, 0x5d, 0x22, phone.key_set, 2]);
            out.put(algorithms).put([0xc1])
        }
        (_, Procedure::Attach) => {
            if phone.tmsi == 0 {
                out.put(octets!("0741 71 08 091010")).put(Population::msin(call.subscriber));
            } else {
                protect(call, Side::Ran, INTEGRITY, out);
                guti(out.put([0x07, 0x41, phone.key_set << 4 | 1]));
            }
            out.put([2]).put(algorithms).put(octets!("0004 0201d011"))
        }
        (_, Procedure::AreaUpdate { new_capability, .. }) => {
            guti(protect(call, Side::Ran, INTEGRITY, out).put([0x07, 0x48, phone.key_set << 4]));
            out.put([0x58, 2]).put(algorithms).put(octets!("52 00f110 0001"));
            if new_capability {
                out.put([0xa1]);
            }
            // Bearer 5 is active, and the old GUTI is native.
            out.put(octets!("57 02 2000 e0"))
        }
        // TS 24.301 8.2.25: SERVICE REQUEST has five bits of the sequence number.
        _ => out.put([0xc7, phone.key_set << 5 | phone.uplink_count & 31]).noise(call.nonce(0), 2),
    }
}

#[inline]
fn five_gs_cleartext<'a>(call: &Call, message: Message, out: &'a mut Writer) -> &'a mut Writer {
    let (phone, algorithms) = (call.phone(), call.algorithms());
    // TS 24.501 4.4.6: the whole message follows its cleartext IEs, ciphered.
    let container =
        |out: &'a mut Writer, len: u8| out.put([0x71, 0, len]).noise(call.nonce(7), len.into());
    match (message, call.procedure) {
        (Message::AuthenticationRequest, _) => {
            out.put([0x7e, 0, 0x56, phone.key_set]).put(octets!("02 0000 21"));
            out.noise(call.nonce(4), 16).put([0x20, 16]).noise(call.nonce(5), 16)
        }
        (Message::AuthenticationResponse, _) => {
            out.put(octets!("7e0057 2d10")).noise(call.nonce(6), 16)
        }
        (Message::SecurityModeCommand, _) => {
            protect(call, Side::Core, NEW_CONTEXT, out).put(octets!("7e005d 22"));
            out.put([phone.key_set, 4]).put(algorithms).put(algorithms).put(octets!("e1 360102"))
        }
        (_, Procedure::ServiceRequest { paged }) => {
            let service_type = if paged { 0x20 } else { 0x10 };
            protect(call, Side::Ran, INTEGRITY, out);
            out.put([0x7e, 0, 0x4c, service_type | phone.key_set]).put(octets!("0007 f4 0040"));
            container(out.put(phone.tmsi.to_be_bytes()), 21)
        }
        // A SUCI under the null scheme.
        _ if phone.tmsi == 0 => {
            out.put(octets!("7e0041 79 000d 01 00f110 f0ff 0000"));
            out.put(Population::msin(call.subscriber))
                .put([0x2e, 4])
                .put(algorithms)
                .put(algorithms)
        }
        (_, procedure) => {
            let kind = if procedure == Procedure::Attach { 0x09 } else { 0x02 };
            let amf = if is_arrival(call) { octets!("030080") } else { octets!("020040") };
            protect(call, Side::Ran, INTEGRITY, out).put([
                0x7e,
                0,
                0x41,
                phone.key_set << 4 | kind,
            ]);
            out.put(octets!("000b f2 00f110")).put(amf).put(phone.tmsi.to_be_bytes());
            container(out.put([0x2e, 4]).put(algorithms).put(algorithms), 48)
        }
    }
}
