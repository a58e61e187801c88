//! The S1AP and NGAP messages of the call flows, in aligned PER (TS 36.413 and TS 38.413, 9.3 and 9.4).
//!
//! The network is 001 01. NAS is integrity-protected in form, and ciphered with the null algorithm.

use super::template::{Cell, Cells, Field, cells, fixed};
use crate::load::{Population, System, ip};

const REJECT: u8 = 0x00;
const IGNORE: u8 = 0x40;
const KEY: &str = "5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e";
const MASKED_IMEISV: &str = "0010 <model> 00ffff01";

/// One system's messages.
pub(super) struct Messages {
    pub core: [u8; 4],
    pub port: u16,
    pub ppid: u8,
    pub setup_request: Cells,
    pub setup_response: Cells,
    pub register: Cells,
    pub security_command: Cells,
    pub security_complete: Cells,
    /// The context setup that carries the accept.
    pub accept: Cells,
    pub indication: Cells,
    pub context_response: Cells,
    pub complete: Cells,
    pub release_command: Cells,
    pub release_complete: Cells,
    pub service_request: Cells,
    pub context_setup: Cells,
    /// The same, as it must be once it has the capability.
    pub enriched: Cells,
}

/// X.691 11.9: a length and its octets, in fragments from 16 KiB.
fn with_length(mut value: &[Cell]) -> Cells {
    let mut out = Cells::new();
    while value.len() >= 0x4000 {
        let blocks = (value.len() / 0x4000).min(4);
        let (fragment, rest) = value.split_at(blocks * 0x4000);
        out.extend([&fixed(&[0xc0 | blocks as u8]), fragment].concat());
        value = rest;
    }
    let length = (0x8000 | value.len() as u16).to_be_bytes();
    [&out, &fixed(&length[usize::from(value.len() < 0x80)..]), value].concat()
}

fn ie_of(id: u16, criticality: u8, value: &[Cell]) -> Cells {
    [fixed(&id.to_be_bytes()), fixed(&[criticality]), with_length(value)].concat()
}

fn ie(id: u16, criticality: u8, value: &str) -> Cells {
    ie_of(id, criticality, &cells(value))
}

/// An IE that is an OCTET STRING.
fn string(id: u16, criticality: u8, value: &[Cell]) -> Cells {
    ie_of(id, criticality, &with_length(value))
}

/// `start` is the kind of message, the procedure code and its criticality.
fn pdu(start: &str, ies: &[&Cells]) -> Cells {
    let mut value = fixed(&[0, 0, ies.len() as u8]);
    value.extend(ies.iter().copied().flatten());
    [cells(start), with_length(&value)].concat()
}

/// An RRC message with an empty list of containers, then filler with a stamp at each end.
fn capability(population: &Population, rrc: &[u8; 4]) -> Cells {
    let mut capability = fixed(&population.blank_capability(rrc));
    for at in [rrc.len(), capability.len() - 4] {
        capability.splice(at..at + 4, Field::Stamp.cells(0..4));
    }
    capability
}

impl Messages {
    pub(super) fn new(system: System, population: &Population) -> Self {
        match system {
            System::Eps => Self::s1ap(&capability(population, &[0, 0x10, 0, 0])),
            System::FiveGs => Self::ngap(&capability(population, &[0, 0x08, 0, 0])),
        }
    }

    fn s1ap(capability: &[Cell]) -> Self {
        let ids = |criticality| {
            [ie(0, criticality, "c0 <core-id>"), ie(8, criticality, "80 <ran-id-24>")]
        };
        let ([mme, enb], [mme_reply, enb_reply]) = (&ids(REJECT), &ids(IGNORE));
        let nas = |text| string(26, REJECT, &cells(text));
        let (tai, cell) = ("00 00f110 0001", &ie(100, IGNORE, "00 00f110 00001010"));
        let initial = |text, s_tmsi: &[&Cells]| {
            let (nas, tai, mo_signalling) = (nas(text), ie(67, REJECT, tai), ie(134, IGNORE, "30"));
            pdu("000c40", &[&[enb, &nas, &tai, cell, &mo_signalling], s_tmsi].concat())
        };
        let uplink = |text| pdu("000d40", &[mme, enb, &nas(text), cell, &ie(67, IGNORE, tai)]);
        let context = |nas: Option<&str>, capability: &[&Cells]| {
            // E-RAB 5 with QCI 9, and its tunnel.
            let mut bearer = fixed(&[if nas.is_some() { 0x45 } else { 0x05 }]);
            bearer.extend(cells("00 09 20 0f80 c6120004 <tmsi>"));
            bearer.extend(nas.map(|text| with_length(&cells(text))).unwrap_or_default());
            let bearers = ie_of(24, REJECT, &[cells("00"), ie_of(52, REJECT, &bearer)].concat());
            let bit_rates = ie(66, REJECT, "18 05f5e100 60 05f5e100");
            let (algorithms, key) = (ie(107, REJECT, "18000c0000"), ie(73, REJECT, KEY));
            let before = [mme, enb, &bit_rates, &bearers, &algorithms, &key];
            pdu("000900", &[&before, capability, &[&ie(192, IGNORE, MASKED_IMEISV)]].concat())
        };
        let attach_accept = "27 12345678 01 0742 01 21 06 0000f1100001 000e 5201c101090201610501 0a2d0002 \
            500b f6 00f110 0002 01 <tmsi>";
        let capability = &string(74, IGNORE, capability);
        let enb_id = ie(59, REJECT, "00 00f110 00 <node> 00");
        Self {
            core: ip::core_address(2),
            port: 36_412,
            ppid: 18,
            setup_request: pdu(
                "001100",
                &[&enb_id, &ie(64, REJECT, "00 000040 00f110"), &ie(137, IGNORE, "40")],
            ),
            setup_response: pdu(
                "201100",
                &[&ie(105, REJECT, "0000 00f110 0000 0002 0001"), &ie(87, IGNORE, "ff")],
            ),
            register: initial("0741 71 08 091010 <msin> 02e0e0 0004 0201d011", &[]),
            security_command: pdu("000b40", &[mme, enb, &nas("37 12345678 00 075d 02 00 02e0e0")]),
            security_complete: uplink("47 12345678 00 075e"),
            accept: context(Some(attach_accept), &[]),
            indication: pdu("001640", &[mme, enb, capability]),
            context_response: pdu(
                "200900",
                &[mme_reply, enb_reply, &ie(51, IGNORE, "00 0032400a 0a1f c613 <node> <ran-id>")],
            ),
            complete: uplink("27 12345678 01 0743 0003 5200c2"),
            release_command: pdu(
                "001700",
                &[&ie(99, REJECT, "0c <core-id> 80 <ran-id-24>"), &ie(2, IGNORE, "0280")],
            ),
            release_complete: pdu("201700", &[mme_reply, enb_reply]),
            service_request: initial("c7 02 1234", &[&ie(96, REJECT, "0040 <tmsi>")]),
            context_setup: context(None, &[]),
            enriched: context(None, &[capability]),
        }
    }

    fn ngap(capability: &[Cell]) -> Self {
        let ids =
            |criticality| [ie(10, criticality, "60 <core-id>"), ie(85, criticality, "c0 <ran-id>")];
        let ([amf, gnb], [amf_reply, gnb_reply]) = (&ids(REJECT), &ids(IGNORE));
        let nas = |criticality, text| string(38, criticality, &cells(text));
        let location = |criticality| ie(121, criticality, "40 00f110 0000000110 00f110 000001");
        let initial = |text, s_tmsi: &[&Cells]| {
            let (nas, location, mo_signalling) =
                (nas(REJECT, text), location(REJECT), ie(90, IGNORE, "18"));
            pdu("000f40", &[&[gnb, &nas, &location, &mo_signalling], s_tmsi].concat())
        };
        let uplink = |text| pdu("002e40", &[amf, gnb, &nas(REJECT, text), &location(IGNORE)]);
        let context = |capability: &[&Cells], nas: &[&Cells]| {
            let (guami, slices) = (ie(28, REJECT, "00 00f110 020040"), ie(0, REJECT, "0001"));
            let (algorithms, key) = (ie(119, REJECT, "18000c000600030000"), ie(94, REJECT, KEY));
            let before = [amf, gnb, &guami, &slices, &algorithms, &key];
            pdu("000e00", &[&before, capability, &[&ie(34, IGNORE, MASKED_IMEISV)], nas].concat())
        };
        let accept = nas(IGNORE, "7e02 12345678 01 7e0042 0101 77000b f2 00f110 020040 <tmsi>");
        let capability = &string(117, IGNORE, capability);
        let (gnb_id, areas) = (
            ie(27, REJECT, "00 00f110 50 0000 <node>"),
            ie(102, REJECT, "00 00 000001 00 00f110 00000008"),
        );
        let (name, guamis) = (ie(1, REJECT, "0100 616d66"), ie(96, REJECT, "0000 00f110 020040"));
        Self {
            core: ip::core_address(3),
            port: 38_412,
            ppid: 60,
            setup_request: pdu("001500", &[&gnb_id, &areas, &ie(21, IGNORE, "40")]),
            setup_response: pdu(
                "201500",
                &[&name, &guamis, &ie(86, IGNORE, "ff"), &ie(80, REJECT, "00 00f110 00000008")],
            ),
            register: initial("7e0041 71 000d 01 00f110 f0ff 0000 <msin> 2e02e0e0", &[]),
            security_command: pdu(
                "000440",
                &[amf, gnb, &nas(REJECT, "7e03 12345678 00 7e005d 02 00 02e0e0")],
            ),
            security_complete: uplink("7e04 12345678 00 7e005e"),
            accept: context(&[], &[&accept]),
            indication: pdu("002c40", &[amf, gnb, capability]),
            context_response: pdu("200e00", &[amf_reply, gnb_reply]),
            complete: uplink("7e02 12345678 01 7e0043"),
            release_command: pdu(
                "002900",
                &[&ie(114, REJECT, "06 <core-id> c0 <ran-id>"), &ie(15, IGNORE, "0500")],
            ),
            release_complete: pdu("202900", &[amf_reply, gnb_reply]),
            service_request: initial(
                "7e01 12345678 02 7e004c 10 0007 f4 0040 <tmsi>",
                &[&ie(26, REJECT, "0010 00 <tmsi>")],
            ),
            context_setup: context(&[], &[]),
            enriched: context(&[capability], &[]),
        }
    }
}
