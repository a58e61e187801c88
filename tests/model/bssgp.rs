//! BSSGP (TS 48.018) and GMM (TS 24.008), as far as the model speaks them.

use crate::frames::Path;
use crate::script::{Temporary, octets};
use capcache::types::Imsi;

#[derive(Clone, Copy, Debug)]
pub enum Gmm {
    /// With a P-TMSI, or else with the IMSI.
    AttachRequest {
        imsi: Imsi,
        p_tmsi: Option<Temporary>,
        old: Path,
        capability: u8,
    },
    UpdateRequest {
        old: Path,
        capability: u8,
    },
    AttachAccept(Temporary),
    UpdateAccept(Option<Temporary>),
    Reallocation(Temporary),
    Complete,
    IdentityRequest,
    IdentityResponse(Imsi),
    Challenge,
    Response,
    Reject,
    Detach,
    UserData,
}

/// TS 24.008 10.5.1.4, for 15 digits.
pub fn imsi_identity(imsi: Imsi) -> Vec<u8> {
    let nibbles: Vec<u8> =
        [9].into_iter().chain(imsi.to_string().bytes().map(|digit| digit - b'0')).collect();
    nibbles.chunks(2).map(|pair| pair[1] << 4 | pair[0]).collect()
}

pub fn lv(value: &[u8]) -> Vec<u8> {
    [&[value.len() as u8], value].concat()
}

/// Two cells share a routeing area.
pub fn area(path: Path) -> [u8; 6] {
    [0x00, 0xf1, 0x10, 0, path.node + 1, path.ran / 2]
}

impl Gmm {
    fn octets(self, path: Path) -> Vec<u8> {
        let identity = |p_tmsi: Temporary| [&[5, 0xf4][..], &p_tmsi.value.to_be_bytes()].concat();
        let allocated = |p_tmsi| [vec![0x18], identity(p_tmsi)].concat();
        let radio = |capability| lv(&octets(capability, false));
        let here = area(path).to_vec();
        match self {
            Self::AttachRequest { imsi, p_tmsi, old, capability } => {
                let name = p_tmsi.map_or(lv(&imsi_identity(imsi)), identity);
                [
                    vec![8, 0x01, 2, 0xe5, 0xe0, 0x71, 0, 0],
                    name,
                    area(old).to_vec(),
                    radio(capability),
                ]
                .concat()
            }
            Self::UpdateRequest { old, capability } => {
                [vec![8, 0x08, 0x70], area(old).to_vec(), radio(capability)].concat()
            }
            Self::AttachAccept(new) => {
                [vec![8, 0x02, 1, 0x49, 0x44], here, allocated(new)].concat()
            }
            Self::UpdateAccept(new) => {
                [vec![8, 0x09, 0, 0x49], here, new.map(allocated).unwrap_or_default()].concat()
            }
            Self::Reallocation(new) => [vec![8, 0x10], identity(new), here, vec![0]].concat(),
            Self::Complete => vec![8, 0x03],
            Self::IdentityRequest => vec![8, 0x15, 1],
            Self::IdentityResponse(imsi) => [vec![8, 0x16], lv(&imsi_identity(imsi))].concat(),
            Self::Challenge => vec![8, 0x12, 0, 0],
            Self::Response => vec![8, 0x13, 0],
            Self::Reject => vec![8, 0x14],
            Self::Detach => vec![8, 0x05, 1],
            Self::UserData => vec![0x65; 12],
        }
    }

    /// A UI frame (TS 44.064 6.3) with a frame check sequence of zero, which the appliance does not read.
    pub fn llc(self, path: Path, ciphers: bool) -> Vec<u8> {
        // TS 24.008 4.7.1.2 lists the messages that are never ciphered.
        let ciphered = ciphers
            && matches!(
                self,
                Self::AttachAccept(_)
                    | Self::UpdateAccept(_)
                    | Self::Reallocation(_)
                    | Self::Complete
                    | Self::Detach
                    | Self::UserData
            );
        let sapi = if matches!(self, Self::UserData) { 3 } else { 1 };
        let message =
            self.octets(path).into_iter().map(|octet| if ciphered { !octet } else { octet });
        [sapi, 0xc0, 1 | u8::from(ciphered) << 1].into_iter().chain(message).chain([0; 3]).collect()
    }
}

fn tlv(id: u8, value: &[u8]) -> Vec<u8> {
    [&[id, 0x80 | value.len() as u8], value].concat()
}

fn head(path: Path, kind: u8) -> Vec<u8> {
    vec![0, 0, 0, path.ran + 2, kind]
}

pub fn ul_unitdata(path: Path, tlli: u32, llc: &[u8]) -> Vec<u8> {
    let cell = [&area(path)[..], &[0, path.ran + 1]].concat();
    [head(path, 1), tlli.to_be_bytes().to_vec(), vec![0; 3], tlv(0x08, &cell), tlv(0x0e, llc)]
        .concat()
}

/// What an SGSN adds to a DL-UNITDATA.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stated {
    pub imsi: Option<Imsi>,
    pub capability: Option<u8>,
    /// Zeros in place of an absent capability.
    pub zeros: bool,
    pub old_tlli: Option<u32>,
}

pub fn dl_unitdata(path: Path, tlli: u32, stated: Stated, llc: &[u8]) -> Vec<u8> {
    let capability = stated.capability.map(|capability| octets(capability, false));
    let optional = [
        capability.or(stated.zeros.then(|| vec![0; 12])).map(|capability| tlv(0x13, &capability)),
        stated.imsi.map(|imsi| tlv(0x0d, &imsi_identity(imsi))),
        stated.old_tlli.map(|old| tlv(0x1f, &old.to_be_bytes())),
    ];
    let optional = optional.into_iter().flatten().flatten().collect();
    [
        head(path, 0),
        tlli.to_be_bytes().to_vec(),
        vec![0; 3],
        tlv(0x16, &[1, 0]),
        optional,
        tlv(0x0e, llc),
    ]
    .concat()
}

/// RA-CAPABILITY-UPDATE.
pub fn request(path: Path, tlli: u32, tag: u8) -> Vec<u8> {
    [head(path, 8), tlv(0x1f, &tlli.to_be_bytes()), tlv(0x1e, &[tag])].concat()
}

/// The ACK of a request, with the cause "OK".
pub fn answer(request: &[u8], imsi: Imsi, capability: &[u8]) -> Vec<u8> {
    let mut ack =
        [request, &tlv(0x0d, &imsi_identity(imsi)), &tlv(0x1a, &[0]), &tlv(0x13, capability)]
            .concat();
    ack[4] = 9;
    ack
}
