//! NGAP messages (TS 38.413 9.2 and 9.4), for an AMF with the region 2, the set 1 and the pointer 0.

use super::call::{Call, Parts};
use super::capability::Capabilities;
use super::nas;
use super::per::{IGNORE, REJECT, Writer, octets};
use super::procedure::{Message, Procedure};
use crate::load::System::FiveGs;

const BIT_RATES: [u8; 10] = octets!("0c 05f5e100 30 05f5e100");
const ALLOWED_SLICES: [u8; 2] = octets!("0001");
/// The start of a list that has PDU session 1, with no optional field.
const ONE_SESSION: [u8; 3] = octets!("00 00 01");

#[inline(always)]
fn ids<'a>(call: &Call, criticality: u8, out: &'a mut Writer) -> &'a mut Writer {
    out.ie(10, criticality, |out| out.integer(5, call.connection.core_id));
    out.ie(85, criticality, |out| out.integer(6, call.connection.ran_id))
}

#[inline(always)]
fn tai<'a>(call: &Call, out: &'a mut Writer) -> &'a mut Writer {
    out.put(octets!("00f110 00")).put(call.node().tac().to_be_bytes())
}

#[inline(always)]
fn location<'a>(call: &Call, criticality: u8, out: &'a mut Writer) -> &'a mut Writer {
    out.ie(121, criticality, |out| {
        tai(call, out.put(octets!("40 00f110 0000")).put(call.node().id()).put([0x10]))
    })
}

#[inline(always)]
fn security_capabilities(call: &Call) -> [u8; 9] {
    let [ciphering, integrity] = call.algorithms().map(|bits| u128::from(bits << 1) << 8);
    let one_rat = ciphering << 19 | integrity << 2;
    let [_, _, _, _, _, _, _, octets @ ..] = (one_rat << 34 | one_rat).to_be_bytes();
    octets
}

/// The slice, and the PDU Session Resource Setup Request Transfer with the UL NG-U tunnel.
#[inline(always)]
fn session_request<'a>(call: &Call, out: &'a mut Writer) -> &'a mut Writer {
    out.put(octets!("0020")).with_length(|out| {
        let tunnel = call.core_tunnel();
        out.put(octets!("00 0004")).field(130, REJECT, |out| out.put(BIT_RATES));
        out.field(139, REJECT, |out| out.put(octets!("01f0")).put(tunnel));
        // IPv4, and QoS flow 1 with 5QI 9.
        out.put(octets!("0086 00 01 00  0088 00 07 0001 0000 09 1c00"))
    })
}

#[inline(always)]
fn session_response<'a>(call: &Call, id: u16, out: &'a mut Writer) -> &'a mut Writer {
    out.ie(id, IGNORE, |out| {
        out.put(ONE_SESSION)
            .with_length(|out| out.put(octets!("0003e0")).put(call.ran_tunnel()).put([0, 1]))
    })
}

#[inline(always)]
fn paging_capability<'a>(call: &Call, out: &'a mut Writer) -> &'a mut Writer {
    out.ie(118, IGNORE, |out| {
        out.put([0x40]).with_length(|out| out.put(call.capability.nr_paging()))
    })
}

#[inline(always)]
fn initial_ue<'a>(call: &Call, out: &'a mut Writer) -> &'a mut Writer {
    out.ie(85, REJECT, |out| out.integer(6, call.connection.ran_id));
    out.ie(38, REJECT, |out| nas::write(call, Message::InitialUe, out));
    location(call, REJECT, out);

    // TS 24.501 5.3.1.1: outside its registration area, a phone gives RRC no 5G-S-TMSI.
    if let Procedure::ServiceRequest { paged } = call.procedure {
        out.fixed_ie(90, IGNORE, [if paged { 0x10 } else { 0x20 }]);
        out.ie(26, REJECT, |out| out.put(octets!("001000")).put(call.phone().tmsi.to_be_bytes()))
    } else {
        out.fixed_ie(90, IGNORE, [0x18])
    }
}

#[inline(always)]
fn context_setup<'a>(
    call: &Call,
    parts: Parts,
    capabilities: &Capabilities,
    out: &'a mut Writer,
) -> &'a mut Writer {
    let has_session = call.procedure != Procedure::Attach;
    ids(call, REJECT, out);
    if has_session {
        out.fixed_ie(110, REJECT, BIT_RATES);
    }
    out.fixed_ie(28, REJECT, octets!("00 00f110 020040"));
    if has_session {
        out.ie(71, REJECT, |out| session_request(call, out.put(ONE_SESSION)));
    }
    out.fixed_ie(0, REJECT, ALLOWED_SLICES).fixed_ie(119, REJECT, security_capabilities(call));
    out.ie(94, REJECT, |out| out.noise(call.nonce(8), 32));
    if parts.radio {
        out.long_string_ie(117, IGNORE, |out| capabilities.write(FiveGs, call.capability, out));
    }
    if call.shows_imeisv {
        out.fixed_ie(34, IGNORE, call.masked_imeisv());
    }
    out.ie(38, IGNORE, |out| nas::write(call, Message::ContextSetup, out));
    if parts.paging { paging_capability(call, out) } else { out }
}

#[inline(always)]
fn path_switch_acknowledge<'a>(call: &Call, out: &'a mut Writer) -> &'a mut Writer {
    ids(call, IGNORE, out).ie(93, REJECT, |out| out.put([0x08]).noise(call.nonce(9), 32));
    out.ie(77, IGNORE, |out| {
        out.put(ONE_SESSION).with_length(|out| match call.procedure {
            Procedure::PathSwitch { new_gateway: true } => {
                out.put(octets!("401f")).put(call.core_tunnel())
            }
            _ => out.put([0]),
        })
    });
    out.fixed_ie(0, REJECT, ALLOWED_SLICES)
}

pub(super) fn write(
    call: &Call,
    message: Message,
    parts: Parts,
    capabilities: &Capabilities,
    out: &mut Writer,
) {
    let (node, connection) = (call.node(), &call.connection);
    let user_inactivity = octets!("0500");
    match message {
        Message::SetupRequest => out.pdu(octets!("001500"), false, |out| {
            out.ie(27, REJECT, |out| out.put(octets!("00 00f110 50 0000")).put(node.id()));
            out.ie(102, REJECT, |out| {
                out.put([0; 3]).put(node.tac().to_be_bytes()).put(octets!("00 00f110 00000008"))
            });
            out.fixed_ie(21, IGNORE, [0x40])
        }),
        Message::SetupResponse => out.pdu(octets!("201500"), false, |out| {
            out.fixed_ie(1, REJECT, octets!("0100 616d66"));
            out.fixed_ie(96, REJECT, octets!("0000 00f110 020040")).fixed_ie(86, IGNORE, [0xff]);
            out.fixed_ie(80, REJECT, octets!("00 00f110 00000008"))
        }),
        Message::Paging => out.pdu(octets!("001840"), false, |out| {
            let tmsi = call.phone().tmsi.to_be_bytes();
            out.ie(115, IGNORE, |out| out.put(octets!("000800")).put(tmsi));
            out.ie(103, IGNORE, |out| tai(call, out.put([0])));
            if parts.paging { paging_capability(call, out) } else { out }
        }),
        Message::InitialUe => out.pdu(octets!("000f40"), false, |out| initial_ue(call, out)),
        Message::AuthenticationRequest | Message::SecurityModeCommand | Message::DownlinkNas => {
            out.pdu(octets!("000440"), false, |out| {
                ids(call, REJECT, out).ie(38, REJECT, |out| nas::write(call, message, out))
            });
        }
        Message::AuthenticationResponse | Message::SecurityModeComplete | Message::UplinkNas(_) => {
            out.pdu(octets!("002e40"), false, |out| {
                ids(call, REJECT, out).ie(38, REJECT, |out| nas::write(call, message, out));
                location(call, IGNORE, out)
            });
        }
        Message::ContextSetup => {
            out.pdu(octets!("000e00"), true, |out| context_setup(call, parts, capabilities, out));
        }
        Message::Indication => out.pdu(octets!("002c40"), true, |out| {
            ids(call, REJECT, out);
            out.long_string_ie(117, IGNORE, |out| capabilities.write(FiveGs, call.capability, out));
            paging_capability(call, out)
        }),
        Message::ContextSetupResponse => out.pdu(octets!("200e00"), false, |out| {
            ids(call, IGNORE, out);
            if call.procedure == Procedure::Attach { out } else { session_response(call, 72, out) }
        }),
        Message::SessionSetup => out.pdu(octets!("001d00"), true, |out| {
            ids(call, REJECT, out).ie(74, REJECT, |out| {
                session_request(call, nas::write(call, message, out.put(octets!("00 40 01"))))
            })
        }),
        Message::SessionSetupResponse => out.pdu(octets!("201d00"), false, |out| {
            session_response(call, 75, ids(call, IGNORE, out))
        }),
        Message::PathSwitchRequest => out.pdu(octets!("001900"), false, |out| {
            out.ie(85, REJECT, |out| out.integer(6, connection.ran_id));
            out.ie(100, REJECT, |out| out.integer(5, connection.core_id));
            location(call, IGNORE, out).fixed_ie(119, IGNORE, security_capabilities(call));
            out.ie(76, REJECT, |out| {
                out.put(ONE_SESSION)
                    .with_length(|out| out.put(octets!("001f")).put(call.ran_tunnel()).put([0, 2]))
            })
        }),
        Message::PathSwitchAcknowledge => {
            out.pdu(octets!("201900"), false, |out| path_switch_acknowledge(call, out));
        }
        Message::ReleaseRequest => out.pdu(octets!("002a40"), false, |out| {
            ids(call, REJECT, out).fixed_ie(133, REJECT, ONE_SESSION);
            out.fixed_ie(15, IGNORE, user_inactivity)
        }),
        Message::ReleaseCommand => out.pdu(octets!("002900"), false, |out| {
            out.ie(114, REJECT, |out| {
                out.integer(1, connection.core_id).integer(6, connection.ran_id)
            });
            if call.procedure == Procedure::Release {
                out.fixed_ie(15, IGNORE, user_inactivity)
            } else {
                // NAS: normal release
                out.fixed_ie(15, IGNORE, [0x40])
            }
        }),
        Message::ReleaseComplete => out.pdu(octets!("202900"), false, |out| ids(call, IGNORE, out)),
        _ => unreachable!("{message:?} is not of NGAP"),
    }
}
