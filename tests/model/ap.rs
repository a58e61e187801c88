//! S1AP (TS 36.413) and NGAP (TS 38.413) messages, with only the IEs that bear on the model.

use crate::bssgp::imsi_identity;
use crate::nas::{PLMN, group_and_code, s_tmsi};
use crate::script::{N3IWF, NB_IOT, Temporary, Tunnel, octets};
use capcache::types::{Imsi, System};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ap {
    SetupRequest,
    SetupResponse,
    InitialUe,
    UplinkNas,
    DownlinkNas,
    ContextSetup,
    ContextSetupResponse,
    Check,
    CheckResponse,
    Indication,
    ReleaseCommand,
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
    /// The pair of ids, where both have one value.
    BothIds(u16),
    Nas(Vec<u8>),
    /// The E-RAB or PDU session of a context setup. Only an E-RAB holds the NAS message.
    Session(Tunnel, Option<Vec<u8>>),
    HandoverSession(Tunnel),
    SwitchedSession(Tunnel),
    RadioNode(u8),
    /// A radio node has one tracking area, with its own number as the code.
    SupportedArea(u8),
    Location(u8),
    PagedArea(u8),
    ServedNode(u8),
    IdentityIndex(Imsi),
    STmsi(Temporary),
    Paged(Temporary),
    PagedImsi(Imsi),
    CoreNode(u8),
    Security(u16),
    MaskedImeisv(u64),
    Radio(u8),
    Capability(Vec<u8>),
    ForPaging(u8),
    Container(u64),
}

impl Ap {
    pub fn is_uplink(self) -> bool {
        !matches!(
            self,
            Self::SetupResponse
                | Self::DownlinkNas
                | Self::ContextSetup
                | Self::Check
                | Self::ReleaseCommand
                | Self::Paging
                | Self::HandoverRequest
                | Self::PathSwitchAcknowledge
        )
    }

    pub fn octets(self, system: System, ies: &[Ie]) -> Vec<u8> {
        let ngap = system == System::FiveGs;
        let (outcome, codes) = match self {
            Self::SetupRequest => (0, [17, 21]),
            Self::SetupResponse => (1, [17, 21]),
            Self::InitialUe => (0, [12, 15]),
            Self::UplinkNas => (0, [13, 46]),
            Self::DownlinkNas => (0, [11, 4]),
            Self::ContextSetup => (0, [9, 14]),
            Self::ContextSetupResponse => (1, [9, 14]),
            Self::Check => (0, [48, 43]),
            Self::CheckResponse => (1, [48, 43]),
            Self::Indication => (0, [22, 44]),
            Self::ReleaseCommand => (0, [23, 41]),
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
    [head.to_vec(), lv(&body)].concat()
}

/// Octets behind their length (X.691 11.9.3), which is under 16,384.
fn lv(value: &[u8]) -> Vec<u8> {
    let [high, low] = u16::try_from(value.len()).unwrap().to_be_bytes();
    assert!(high < 0x40);
    [&[0x80 | high, low][usize::from(value.len() < 128)..], value].concat()
}

/// A list of one IE, as S1AP has them.
fn single(id: u8, value: &[&[u8]]) -> Vec<u8> {
    [vec![0, 0, id, 0], lv(&value.concat())].concat()
}

fn endpoint(tunnel: Tunnel) -> [u8; 8] {
    [10, 3, 0, tunnel.gateway + 1, 0, 0, 0, tunnel.teid]
}

/// A list of one PDU session, with its Setup Request Transfer.
fn session(tunnel: Tunnel) -> Vec<u8> {
    let kind_and_flow = [0, 134, 0, 1, 0, 0, 136, 0, 7, 0, 1, 0, 0, 9, 0x1c, 0];
    let transfer = [&[0, 0, 3, 0, 139, 0, 10, 1, 0xf0][..], &endpoint(tunnel), &kind_and_flow];
    [vec![0, 0, 1, 0, 0x20], lv(&transfer.concat())].concat()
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
            Self::BothIds(both) => {
                let [high, low] = both.to_be_bytes();
                ([99, 114], vec![if ngap { 2 } else { 4 }, high, low, 0x40, high, low])
            }
            Self::Capability(octets) => return capability(ngap, false, octets),
            Self::Nas(nas) => ([26, 38], lv(nas)),
            Self::Session(tunnel, _) if ngap => ([0, 71], session(*tunnel)),
            Self::Session(tunnel, nas) => {
                let head = [u8::from(nas.is_some()) << 6 | 5, 0, 9, 0x3c, 0x0f, 0x80];
                let nas = nas.as_deref().map(lv).unwrap_or_default();
                ([24, 0], single(52, &[&head, &endpoint(*tunnel), &nas]))
            }
            Self::HandoverSession(tunnel) if ngap => ([0, 73], session(*tunnel)),
            Self::HandoverSession(tunnel) => {
                ([53, 0], single(27, &[&[0x0a, 0x1f], &endpoint(*tunnel), &[0, 9, 0x20]]))
            }
            Self::SwitchedSession(tunnel) if ngap => {
                ([0, 77], [&[0, 0, 1, 10, 0x40, 0x1f][..], &endpoint(*tunnel)].concat())
            }
            Self::SwitchedSession(tunnel) => {
                ([95, 0], single(94, &[&[0x0a, 0x1f], &endpoint(*tunnel)]))
            }
            Self::RadioNode(N3IWF) => ([0, 27], [&[0x80][..], &PLMN, &[0, 0, 0x80]].concat()),
            Self::RadioNode(ran) => {
                let id: &[u8] = if ngap { &[0x50, 0, 0, 0, *ran] } else { &[0, 0, *ran, 0] };
                ([59, 27], [&[0][..], &PLMN, id].concat())
            }
            Self::SupportedArea(NB_IOT) if ngap => {
                let rat = [0, 0, 0, 179, 0, 1, 0x40];
                (
                    [0, 102],
                    [&[0, 0x40, 0, 0, NB_IOT + 1, 0][..], &PLMN, &[0, 0, 0, 8], &rat].concat(),
                )
            }
            Self::SupportedArea(NB_IOT) => {
                let code = (1 << 22 | u32::from(NB_IOT + 1) << 6).to_be_bytes();
                ([64, 0], [&code[..], &PLMN, &[0, 0, 0, 232, 0, 1, 0]].concat())
            }
            Self::SupportedArea(ran) if ngap => {
                ([0, 102], [&[0, 0, 0, 0, ran + 1, 0][..], &PLMN, &[0, 0, 0, 8]].concat())
            }
            Self::SupportedArea(ran) => {
                let code = (u32::from(ran + 1) << 6).to_be_bytes();
                ([64, 0], [&code[..], &PLMN].concat())
            }
            Self::PagedArea(ran) if ngap => {
                ([0, 103], [&[0][..], &PLMN, &[0, 0, ran + 1]].concat())
            }
            Self::PagedArea(ran) => ([46, 0], single(47, &[&[0], &PLMN, &[0, ran + 1]])),
            Self::Location(N3IWF) => ([0, 121], vec![0x80, 0xf8, 192, 0, 2, 1, 0x11, 0x94]),
            Self::Location(NB_IOT) if ngap => {
                ([0, 121], [&[0][..], &PLMN, &[0, 0, 0, 0x10], &PLMN, &[0, 0, NB_IOT + 1]].concat())
            }
            Self::Location(ran) if ngap => {
                let (cell, code) = ([0, 0, 0, *ran, 0x10], [0, 0, ran + 1]);
                ([0, 121], [&[0x40][..], &PLMN, &cell, &PLMN, &code].concat())
            }
            Self::Location(ran) => ([67, 0], [&[0][..], &PLMN, &[0, ran + 1]].concat()),
            Self::ServedNode(node) => {
                let (group, code) = group_and_code(*node);
                let own: &[u8] = if ngap { &[group, 0, code] } else { &[0, 0, 0, group, 0, code] };
                ([105, 96], [&[0, 0][..], &PLMN, own].concat())
            }
            Self::IdentityIndex(imsi) => {
                let index = imsi.to_string().parse::<u64>().unwrap() % 1024;
                ([80, 0], ((index as u16) << 6).to_be_bytes().to_vec())
            }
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

/// The IEs of a message, each whole.
fn fields(message: &[u8]) -> Vec<&[u8]> {
    let extent = |octets: &[u8]| match octets[3] {
        short @ ..128 => (4, usize::from(short)),
        high => (5, usize::from(high & 0x3f) << 8 | usize::from(octets[4])),
    };
    let (mut rest, mut ies) = (&message[extent(message).0 + 3..], Vec::new());
    while !rest.is_empty() {
        let (header, len) = extent(rest);
        ies.push(rest.split_off(..header + len).unwrap());
    }
    ies
}

pub fn has_capability(message: &[u8]) -> bool {
    fields(message).iter().any(|ie| [74, 117].contains(&ie[1]))
}

/// A message with a capability at its place. In every message of the model, that is before the
/// Masked IMEISV and NGAP's NAS PDU for the radio capability, and last for the paging capability.
pub fn enriched(system: System, message: &[u8], for_paging: bool, octets: &[u8]) -> Vec<u8> {
    let mut ies: Vec<_> = fields(message).into_iter().map(<[u8]>::to_vec).collect();
    let place = ies.iter().position(|ie| !for_paging && [192, 34, 38].contains(&ie[1]));
    let added = capability(system == System::FiveGs, for_paging, octets);
    ies.insert(place.unwrap_or(ies.len()), added);
    pdu([message[0], message[1], message[2]], &ies)
}
