//! S1AP messages (TS 36.413 9.1 and 9.3), for an MME with the group 2 and the code 1.

use super::call::{Call, Parts};
use super::capability::Capabilities;
use super::nas;
use super::per::{IGNORE, REJECT, Writer, octets};
use super::procedure::{Message, Procedure};
use crate::load::System::Eps;

#[inline(always)]
fn ids<'a>(call: &Call, criticality: u8, out: &'a mut Writer) -> &'a mut Writer {
    out.ie(0, criticality, |out| out.integer(6, call.connection.core_id));
    out.ie(8, criticality, |out| out.integer(6, call.connection.ran_id))
}

#[inline(always)]
fn tai<'a>(call: &Call, out: &'a mut Writer) -> &'a mut Writer {
    out.put(octets!("00 00f110")).put(call.node().tac().to_be_bytes())
}

#[inline(always)]
fn cell<'a>(call: &Call, out: &'a mut Writer) -> &'a mut Writer {
    out.ie(100, IGNORE, |out| out.put(octets!("00 00f110")).put(call.node().id()).put([0, 0x10]))
}

#[inline(always)]
fn security_capabilities(call: &Call) -> [u8; 5] {
    let [ciphering, integrity] = call.algorithms().map(|bits| u64::from(bits << 1) << 8);
    let [_, _, _, octets @ ..] = (ciphering << 21 | integrity << 4).to_be_bytes();
    octets
}

/// A list that has E-RAB 5 with one end of its tunnel.
#[inline(always)]
fn bearer_list(item: u16, criticality: u8, tunnel: [u8; 8], out: &mut Writer) -> &mut Writer {
    out.put([0]).field(item, criticality, |out| out.put(octets!("0a1f")).put(tunnel))
}

#[inline(always)]
fn paging_capability<'a>(call: &Call, out: &'a mut Writer) -> &'a mut Writer {
    out.ie(198, IGNORE, |out| out.with_length(|out| out.put(call.capability.eutra_paging())))
}

#[inline(always)]
fn initial_ue<'a>(call: &Call, out: &'a mut Writer) -> &'a mut Writer {
    out.ie(8, REJECT, |out| out.integer(6, call.connection.ran_id));
    out.ie(26, REJECT, |out| nas::write(call, Message::InitialUe, out));
    cell(call, out.ie(67, REJECT, |out| tai(call, out)));

    // TS 24.301 5.3.1.1: outside its tracking areas, a phone names its MME and not its S-TMSI.
    let tmsi = call.phone().tmsi;
    if let Procedure::ServiceRequest { paged } = call.procedure {
        out.fixed_ie(134, IGNORE, [if paged { 0x20 } else { 0x40 }]);
        return out.ie(96, REJECT, |out| out.put(octets!("0040")).put(tmsi.to_be_bytes()));
    }
    out.fixed_ie(134, IGNORE, [0x30]);
    if tmsi != 0 {
        out.ie(75, REJECT, |out| out.put([0]).put(nas::registered_mme(call)));
    }
    out
}

#[inline(always)]
fn context_setup<'a>(
    call: &Call,
    parts: Parts,
    capabilities: &Capabilities,
    out: &'a mut Writer,
) -> &'a mut Writer {
    ids(call, REJECT, out).fixed_ie(66, REJECT, octets!("18 05f5e100 60 05f5e100"));
    out.ie(24, REJECT, |out| {
        // E-RAB 5 with QCI 9 and its tunnel, and in an attach the accept.
        out.put([0]).field(52, REJECT, |out| {
            let has_nas = call.procedure == Procedure::Attach;
            out.put([if has_nas { 0x45 } else { 0x05 }]).put(octets!("00 09 20 0f80"));
            out.put(call.core_tunnel());
            if has_nas { nas::write(call, Message::ContextSetup, out) } else { out }
        })
    });
    out.fixed_ie(107, REJECT, security_capabilities(call));
    out.ie(73, REJECT, |out| out.noise(call.nonce(8), 32));
    if parts.radio {
        out.long_string_ie(74, IGNORE, |out| capabilities.write(Eps, call.capability, out));
    }
    if call.shows_imeisv {
        out.fixed_ie(192, IGNORE, call.masked_imeisv());
    }
    out
}

#[inline(always)]
fn paging<'a>(call: &Call, parts: Parts, out: &'a mut Writer) -> &'a mut Writer {
    // TS 36.304 7.1: IMSI mod 1024. The network's digits, times 10¹⁰, are a multiple of it.
    out.fixed_ie(80, IGNORE, ((call.subscriber as u16) << 6).to_be_bytes());
    out.ie(43, IGNORE, |out| out.put(octets!("0010")).put(call.phone().tmsi.to_be_bytes()));
    out.fixed_ie(109, IGNORE, [0]);
    out.ie(46, IGNORE, |out| out.put([0]).field(47, IGNORE, |out| tai(call, out)));
    if parts.paging { paging_capability(call, out) } else { out }
}

pub(super) fn write(
    call: &Call,
    message: Message,
    parts: Parts,
    capabilities: &Capabilities,
    out: &mut Writer,
) {
    let (node, connection) = (call.node(), &call.connection);
    let user_inactivity = octets!("0280");
    match message {
        Message::SetupRequest => out.pdu(octets!("001100"), false, |out| {
            let [_, tac @ ..] = (u32::from(node.tac()) << 6).to_be_bytes();
            out.ie(59, REJECT, |out| out.put(octets!("00 00f110 00")).put(node.id()).put([0]));
            out.ie(64, REJECT, |out| out.put([0]).put(tac).put(octets!("00f110")));
            out.fixed_ie(137, IGNORE, [0x40])
        }),
        Message::SetupResponse => out.pdu(octets!("201100"), false, |out| {
            out.fixed_ie(105, REJECT, octets!("0000 00f110 0000 0002 0001"));
            out.fixed_ie(87, IGNORE, [0xff])
        }),
        Message::Paging => out.pdu(octets!("000a40"), false, |out| paging(call, parts, out)),
        Message::InitialUe => out.pdu(octets!("000c40"), false, |out| initial_ue(call, out)),
        Message::AuthenticationRequest | Message::SecurityModeCommand | Message::DownlinkNas => {
            out.pdu(octets!("000b40"), false, |out| {
                ids(call, REJECT, out).ie(26, REJECT, |out| nas::write(call, message, out))
            });
        }
        Message::AuthenticationResponse | Message::SecurityModeComplete | Message::UplinkNas(_) => {
            out.pdu(octets!("000d40"), false, |out| {
                ids(call, REJECT, out).ie(26, REJECT, |out| nas::write(call, message, out));
                cell(call, out).ie(67, IGNORE, |out| tai(call, out))
            });
        }
        Message::ContextSetup => out.pdu(octets!("000900"), parts.radio, |out| {
            context_setup(call, parts, capabilities, out)
        }),
        Message::Indication => out.pdu(octets!("001640"), true, |out| {
            ids(call, REJECT, out);
            out.long_string_ie(74, IGNORE, |out| capabilities.write(Eps, call.capability, out));
            paging_capability(call, out)
        }),
        Message::ContextSetupResponse => out.pdu(octets!("200900"), false, |out| {
            ids(call, IGNORE, out);
            out.ie(51, IGNORE, |out| bearer_list(50, IGNORE, call.ran_tunnel(), out))
        }),
        Message::PathSwitchRequest => out.pdu(octets!("000300"), false, |out| {
            out.ie(8, REJECT, |out| out.integer(6, connection.ran_id));
            out.ie(22, REJECT, |out| bearer_list(23, REJECT, call.ran_tunnel(), out));
            out.ie(88, REJECT, |out| out.integer(6, connection.core_id));
            cell(call, out).ie(67, IGNORE, |out| tai(call, out));
            out.fixed_ie(107, IGNORE, security_capabilities(call))
        }),
        Message::PathSwitchAcknowledge => out.pdu(octets!("200300"), false, |out| {
            ids(call, IGNORE, out);
            if call.procedure == (Procedure::PathSwitch { new_gateway: true }) {
                let tunnel = call.core_tunnel();
                out.ie(95, IGNORE, |out| bearer_list(94, IGNORE, tunnel, out));
            }
            out.ie(40, REJECT, |out| out.put([0x08]).noise(call.nonce(9), 32))
        }),
        Message::ReleaseRequest => out.pdu(octets!("001240"), false, |out| {
            ids(call, REJECT, out).fixed_ie(2, IGNORE, user_inactivity)
        }),
        Message::ReleaseCommand => out.pdu(octets!("001700"), false, |out| {
            out.ie(99, REJECT, |out| {
                out.integer(2, connection.core_id).integer(6, connection.ran_id)
            });
            if call.procedure == Procedure::Release {
                out.fixed_ie(2, IGNORE, user_inactivity)
            } else {
                // NAS: normal release
                out.fixed_ie(2, IGNORE, [0x20])
            }
        }),
        Message::ReleaseComplete => out.pdu(octets!("201700"), false, |out| ids(call, IGNORE, out)),
        _ => unreachable!("{message:?} is not of S1AP"),
    }
}
