//! What kinds of traffic a sample of the frames held, to explain a capture that gave nothing.

use super::signalling;
use crate::wire::bssgp::{Pdu, PduType};
use crate::wire::ip::Packet;
use crate::wire::udp::Datagram;
use std::collections::BTreeSet;

/// All of the first frames are looked at, and then one in so many.
const FIRST_FRAMES: u64 = 256;
const THEN_ONE_IN: u64 = 7;
const MOST_KINDS: usize = 64;
const ESP: u8 = 50;
const IPSEC_NAT_PORT: u16 = 4500;
const GTP_U_PORT: u16 = 2152;

#[derive(Default)]
pub struct Census {
    frames: u64,
    ipsec: bool,
    gtp_u: bool,
    sctp: bool,
    /// The payload protocol identifiers of DATA chunks.
    protocols: BTreeSet<u32>,
    /// The SGSN's port and the BSS's, of datagrams that read as BSSGP.
    gb_ports: BTreeSet<[u16; 2]>,
}

impl Census {
    /// Whether frames may now pass without being offered.
    #[inline]
    pub(super) fn has_begun(&self) -> bool {
        self.frames >= FIRST_FRAMES
    }

    #[inline]
    pub(super) fn offer(&mut self, frame: &[u8]) {
        self.frames += 1;
        if self.frames <= FIRST_FRAMES || self.frames.is_multiple_of(THEN_ONE_IN) {
            self.add(frame);
        }
    }

    #[cold]
    fn add(&mut self, frame: &[u8]) {
        let Some(packet) = Packet::parse(frame) else { return };
        self.ipsec |= packet.protocol == ESP;
        if let Some(sctp) = signalling::sctp(&packet) {
            self.sctp = true;
            let room = MOST_KINDS.saturating_sub(self.protocols.len());
            let data = sctp.chunks().filter_map(|chunk| chunk.data()).filter(|data| data.begins());
            self.protocols.extend(data.map(|data| data.protocol()).take(room));
        } else if let Some(datagram) = Datagram::parse(&packet) {
            let ([source, destination], ns) = (datagram.ports, datagram.payload());
            self.ipsec |= datagram.ports.contains(&IPSEC_NAT_PORT);
            self.gtp_u |= destination == GTP_U_PORT;
            let pdu = Pdu::is_of_interest(ns).then(|| Pdu::parse(ns)).flatten();
            // Other protocols start with zeros too, but lack these IEs.
            let pdu = pdu.filter(|pdu| {
                matches!(pdu.kind, PduType::Update { .. })
                    || pdu.llc.or(pdu.capability).is_some_and(|value| !value.is_empty())
            });
            if let Some(pdu) = pdu.filter(|_| self.gb_ports.len() < MOST_KINDS) {
                let ports = if pdu.kind.is_uplink() {
                    [destination, source]
                } else {
                    [source, destination]
                };
                self.gb_ports.insert(ports);
            }
        }
    }

    /// The SGSN's ports of what looks like Gb, where neither end's port is among `known`.
    pub fn other_gb_ports(&self, known: &[u16]) -> BTreeSet<u16> {
        let unknown =
            self.gb_ports.iter().filter(|ports| !ports.iter().any(|port| known.contains(port)));
        unknown.map(|[sgsn, _]| *sgsn).collect()
    }

    /// Why no message about a capability may have been found.
    pub fn explain_silence(&self) -> String {
        const S1AP_AND_NGAP: [u32; 2] = [18, 60];
        let signalling = S1AP_AND_NGAP.iter().any(|protocol| self.protocols.contains(protocol));
        if signalling || !self.gb_ports.is_empty() {
            "its signalling has no context setup, page or capability; capture both directions while phones connect".into()
        } else if self.ipsec {
            "it holds IPsec, which hides the signalling; capture between the security gateway and the core".into()
        } else if !self.protocols.is_empty() {
            let protocols: Vec<_> = self.protocols.iter().take(8).map(u32::to_string).collect();
            format!(
                "its SCTP carries payload protocol {}, and S1AP is 18 (or 0 on port 36412) and NGAP 60 (or 0 on port 38412)",
                protocols.join(", ")
            )
        } else if self.sctp {
            "its SCTP associations are idle; capture while phones connect".into()
        } else if self.gtp_u {
            "it holds the user plane (GTP-U) and no SCTP; capture S1-MME or N2, with the filter sctp".into()
        } else if self.frames == 0 {
            "it holds no frame that can be read".into()
        } else {
            "it holds no SCTP, and no Gb on the UDP ports in gb.ports; check the interface and the filter that it was taken with".into()
        }
    }
}
