//! S1AP (TS 36.413) and NGAP (TS 38.413) messages, with only the IEs that bear on the model.

use crate::bssgp::{imsi_identity, lv};
use crate::nas::{PLMN, group_and_code, s_tmsi};
use crate::script::{Temporary, octets};
use capcache::types::{Imsi, System};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ap {
    InitialUe,
    UplinkNas,
    DownlinkNas,
    ContextSetup,
    Check,
    Indication,
    ReleaseComplete,
    Paging,
    HandoverRequired,
    HandoverRequest,
    HandoverAcknowledge,
    PathSwitch,
    PathSwitchAcknowledge,
}

#[derive(Clone, Debug)]
pub enum Ie {
    CoreId(u16),
    RanId(u16),
    SourceCoreId(u16),
    Nas(Vec<u8>),
    /// On S1, inside an E-RAB.
    SetupNas(Vec<u8>),
    STmsi(Temporary),
    Paged(Temporary),
    PagedImsi(Imsi),
    CoreNode(u8),
    Security(u16),
    MaskedImeisv(u64),
    Radio(u8),
    ForPaging(u8),
    Container(u64),
}

impl Ap {
    pub fn is_uplink(self) -> bool {
        !matches!(
            self,
            Self::DownlinkNas
                | Self::ContextSetup
                | Self::Check
                | Self::Paging
                | Self::HandoverRequest
                | Self::PathSwitchAcknowledge
        )
    }

    pub fn octets(self, system: System, ies: &[Ie]) -> Vec<u8> {
        let ngap = system == System::FiveGs;
        let (outcome, codes) = match self {
            Self::InitialUe => (0, [12, 15]),
            Self::UplinkNas => (0, [13, 46]),
            Self::DownlinkNas => (0, [11, 4]),
            Self::ContextSetup => (0, [9, 14]),
            Self::Check => (0, [48, 43]),
            Self::Indication => (0, [22, 44]),
            Self::ReleaseComplete => (1, [23, 41]),
            Self::Paging => (0, [10, 24]),
            Self::HandoverRequired => (0, [0, 12]),
            Self::HandoverRequest => (0, [1, 13]),
            Self::HandoverAcknowledge => (1, [1, 13]),
            Self::PathSwitch => (0, [3, 25]),
            Self::PathSwitchAcknowledge => (1, [3, 25]),
        };
        pdu(
            [outcome << 5, codes[usize::from(ngap)], 0],
            &ies.iter().map(|ie| ie.octets(ngap)).collect::<Vec<_>>(),
        )
    }
}

fn pdu(head: [u8; 3], ies: &[Vec<u8>]) -> Vec<u8> {
    let body = [vec![0, 0, ies.len() as u8], ies.concat()].concat();
    let long = vec![0x80; usize::from(body.len() > 127)];
    [head.to_vec(), long, lv(&body)].concat()
}

fn field(ids: [u8; 2], ngap: bool, value: &[u8]) -> Vec<u8> {
    [vec![0, ids[usize::from(ngap)], 0x40], lv(value)].concat()
}

fn capability(ngap: bool, for_paging: bool, octets: &[u8]) -> Vec<u8> {
    let nr_only = vec![0x40; usize::from(ngap && for_paging)];
    field(if for_paging { [198, 118] } else { [74, 117] }, ngap, &[nr_only, lv(octets)].concat())
}

impl Ie {
    fn octets(&self, ngap: bool) -> Vec<u8> {
        let id = |id: &u16, is_core: bool| {
            [&[if ngap && is_core { 0x20 } else { 0x40 }], &id.to_be_bytes()[..]].concat()
        };
        // The node's code follows the preamble's bits, and the TMSI begins at a whole octet.
        let temporary = |temporary: &Temporary, preamble: u8| {
            let code = ((s_tmsi(*temporary) >> 32) as u32) << (8 - preamble);
            [&code.to_be_bytes()[if ngap { 1 } else { 2 }..], &temporary.value.to_be_bytes()]
                .concat()
        };
        let (ids, value) = match self {
            Self::CoreId(core) => ([0, 10], id(core, true)),
            Self::RanId(ran) => ([8, 85], id(ran, false)),
            Self::SourceCoreId(core) => ([88, 100], id(core, true)),
            Self::SetupNas(nas) if !ngap => {
                let bearer =
                    [vec![0x45, 0, 9, 0x3c, 0x0f, 0x80, 10, 3, 0, 1, 0, 0, 0, 1], lv(nas)].concat();
                ([24, 0], [vec![0, 0, 52, 0], lv(&bearer)].concat())
            }
            Self::Nas(nas) | Self::SetupNas(nas) => ([26, 38], lv(nas)),
            Self::STmsi(own) => ([96, 26], temporary(own, 2)),
            Self::Paged(own) => ([43, 115], temporary(own, if ngap { 3 } else { 4 })),
            Self::PagedImsi(imsi) => {
                let identity = u64::from_le_bytes(imsi_identity(*imsi).try_into().unwrap());
                ([43, 0], [&[0x68][..], &(identity >> 4 | 15 << 60).to_le_bytes()].concat())
            }
            Self::CoreNode(node) => {
                let (group, code) = group_and_code(*node);
                (
                    [75, 28],
                    [&[0][..], &PLMN, &if ngap { [group, 0, code] } else { [0, group, code] }]
                        .concat(),
                )
            }
            Self::Security(mask) => {
                let bits = (0..if ngap { 4 } else { 2 })
                    .fold(0, |bits, index| bits | u128::from(*mask) << (109 - 17 * index));
                ([107, 119], bits.to_be_bytes()[..if ngap { 9 } else { 5 }].to_vec())
            }
            Self::MaskedImeisv(device) => ([192, 34], device.to_be_bytes().to_vec()),
            Self::Radio(number) => return capability(ngap, false, &octets(*number, false)),
            Self::ForPaging(number) => return capability(ngap, true, &octets(*number, true)),
            Self::Container(content) => ([104, 101], lv(&content.to_be_bytes())),
        };
        field(ids, ngap, &value)
    }
}

/// A message with the capability at its place, which is before the Masked IMEISV and NGAP's NAS PDU.
pub fn enriched(system: System, message: &[u8], for_paging: bool, octets: &[u8]) -> Vec<u8> {
    let (mut rest, mut ies) = (&message[if message[3] == 0x80 { 8 } else { 7 }..], Vec::new());
    while !rest.is_empty() {
        ies.push(rest.split_off(..4 + usize::from(rest[3])).unwrap().to_vec());
    }
    let place = ies.iter().position(|ie| [192, 34, 38].contains(&ie[1])).unwrap_or(ies.len());
    ies.insert(place, capability(system == System::FiveGs, for_paging, octets));
    pdu([message[0], message[1], message[2]], &ies)
}
