//! EPS NAS (TS 24.301) and 5GS NAS (TS 24.501), as far as the model speaks them.

use crate::bssgp::{imsi_identity, lv};
use crate::script::Temporary;
use capcache::types::Imsi;

pub const PLMN: [u8; 3] = [0x00, 0xf1, 0x10];

#[derive(Clone, Copy, Debug)]
pub enum Name {
    Imsi(Imsi),
    Concealed,
    Guti(Temporary),
}

#[derive(Clone, Copy, Debug)]
pub enum Nas {
    Attach(Name),
    Update {
        guti: Temporary,
        new_capability: bool,
    },
    /// An update by a phone that comes from the other system, where it had this identity.
    Return(Temporary),
    Service(Temporary),
    Detach(Temporary),
    IdentityRequest,
    IdentityResponse(Name),
    Challenge,
    SecurityMode,
    SecurityModeComplete,
    AttachAccept(Temporary),
    UpdateAccept(Option<Temporary>),
    Reallocation(Temporary),
    Complete,
    Reject,
}

/// A phone's NAS security context.
#[derive(Clone, Copy, Debug, Default)]
pub struct Security {
    pub key_set: u8,
    /// The sequence number of its next protected message.
    pub count: u8,
}

impl Security {
    fn next(&mut self) -> u8 {
        self.count = self.count.wrapping_add(1);
        self.count.wrapping_sub(1)
    }
}

/// The MME group or AMF region of a node, and its code. The third node is of another pool, where
/// the first one's code and identities mean other phones.
pub fn group_and_code(node: u8) -> (u8, u8) {
    (1 + node / 2, 1 + node % 2)
}

pub fn s_tmsi(temporary: Temporary) -> u64 {
    u64::from(group_and_code(temporary.node).1) << 32 | u64::from(temporary.value)
}

fn lv_e(value: &[u8]) -> Vec<u8> {
    [vec![0], lv(value)].concat()
}

impl Nas {
    pub fn octets(
        self,
        five_gs: bool,
        ciphers: bool,
        first: bool,
        context: &mut Security,
        rng: &mut fastrand::Rng,
    ) -> Vec<u8> {
        let key = context.key_set;
        let mut plain =
            if five_gs { self.five_gs(ciphers, first, key, rng) } else { self.eps(ciphers, key) };
        let security = match self {
            Self::Attach(Name::Imsi(_) | Name::Concealed)
            | Self::IdentityRequest
            | Self::IdentityResponse(_)
            | Self::Challenge
            | Self::Reject => return plain,
            Self::Service(_) if !five_gs => {
                return vec![0xc7, key << 5 | context.next() & 31, 2, 3];
            }
            _ if first => 1,
            Self::SecurityMode => 3,
            Self::SecurityModeComplete => 4,
            _ => 2,
        };
        if ciphers && security % 2 == 0 {
            rng.fill(&mut plain);
        }
        let header = if five_gs { vec![0x7e, security] } else { vec![security << 4 | 7] };
        let number = if self.is_uplink() { context.next() } else { rng.u8(..) };
        [header, vec![0x11, 0x22, 0x33, 0x44, number], plain].concat()
    }

    fn is_uplink(self) -> bool {
        !matches!(
            self,
            Self::IdentityRequest
                | Self::Challenge
                | Self::SecurityMode
                | Self::AttachAccept(_)
                | Self::UpdateAccept(_)
                | Self::Reallocation(_)
                | Self::Reject
        )
    }

    /// The octet of an attach or registration request that holds its key set and its type.
    fn attach_type(who: Name, key: u8) -> u8 {
        (if matches!(who, Name::Guti(_)) { key } else { 7 }) << 4 | 1
    }

    fn eps(self, ciphers: bool, key: u8) -> Vec<u8> {
        let guti = |guti: Temporary| {
            let (group, code) = group_and_code(guti.node);
            lv(&[&[0xf6][..], &PLMN, &[0, group, code], &guti.value.to_be_bytes()].concat())
        };
        let name = |name| match name {
            Name::Imsi(imsi) => lv(&imsi_identity(imsi)),
            Name::Guti(temporary) => guti(temporary),
            Name::Concealed => unreachable!("EPS conceals no IMSI"),
        };
        let allocated = |new| [vec![0x50], guti(new)].concat();
        let session = lv_e(&[0x02, 1, 0xd0, 0x11]);
        match self {
            Self::Attach(who) => {
                [vec![7, 0x41, Self::attach_type(who, key)], name(who), lv(&[0xe0, 0xe0]), session]
                    .concat()
            }
            Self::Update { guti: old, new_capability } => {
                [vec![7, 0x48, key << 4 | 8], guti(old), vec![0xa1; new_capability.into()]].concat()
            }
            Self::Return(mapped) => {
                [vec![7, 0x48, 0x80 | key << 4], guti(mapped), vec![0x6d, 1, 2]].concat()
            }
            Self::Service(_) => Vec::new(),
            Self::Detach(old) => [vec![7, 0x45, key << 4 | 9], guti(old)].concat(),
            Self::IdentityRequest => vec![7, 0x55, 1],
            Self::IdentityResponse(who) => [vec![7, 0x56], name(who)].concat(),
            Self::Challenge => [vec![7, 0x52, 0], vec![1; 16], lv(&[2; 16])].concat(),
            Self::SecurityMode => vec![7, 0x5d, u8::from(ciphers) << 5 | 2, key, 2, 0xe0, 0xe0],
            Self::SecurityModeComplete => vec![7, 0x5e],
            Self::AttachAccept(new) => {
                [vec![7, 0x42, 1, 0x49], lv(&[0, 0x00, 0xf1, 0x10, 0, 1]), session, allocated(new)]
                    .concat()
            }
            Self::UpdateAccept(new) => {
                [vec![7, 0x49, 0], new.map(allocated).unwrap_or_default()].concat()
            }
            Self::Reallocation(new) => [vec![7, 0x50], guti(new)].concat(),
            Self::Complete => vec![7, 0x4a],
            Self::Reject => vec![7, 0x54],
        }
    }

    fn five_gs(self, ciphers: bool, first: bool, key: u8, rng: &mut fastrand::Rng) -> Vec<u8> {
        let guti = |guti: Temporary| {
            let (region, code) = group_and_code(guti.node);
            lv_e(&[&[0xf2][..], &PLMN, &[region, 0, code], &guti.value.to_be_bytes()].concat())
        };
        let suci = |scheme: u8, output: &[u8]| {
            lv_e(&[&[1][..], &PLMN, &[0xf0, 0xff, scheme, 0], output].concat())
        };
        let name = |name| match name {
            // The digits after the PLMN begin at a whole octet.
            Name::Imsi(imsi) => suci(0, &imsi_identity(imsi)[3..]),
            Name::Concealed => suci(1, &[0x5a; 45]),
            Name::Guti(temporary) => guti(temporary),
        };
        let allocated = |new| [vec![0x77], guti(new)].concat();
        let body = match self {
            Self::Attach(who) => [vec![0x41, Self::attach_type(who, key)], name(who)].concat(),
            Self::Update { guti: old, new_capability } => {
                let cleartext = [vec![0x41, key << 4 | 2], guti(old)].concat();
                let mut whole = [
                    vec![0x7e, 0],
                    cleartext.clone(),
                    vec![0x53, 1, u8::from(new_capability) << 1],
                ]
                .concat();
                if !first {
                    return whole;
                }
                // TS 24.501 4.4.6: the first message holds the whole request in a ciphered container.
                if ciphers {
                    rng.fill(&mut whole);
                }
                [cleartext, vec![0x71], lv_e(&whole)].concat()
            }
            Self::Return(mapped) => {
                [vec![0x41, key << 4 | 2], guti(mapped), vec![0x2b, 1, 1]].concat()
            }
            Self::Service(old) => {
                [vec![0x4c, 0x10 | key], lv_e(&[&[0xf4], &s_tmsi(old).to_be_bytes()[2..]].concat())]
                    .concat()
            }
            Self::Detach(old) => [vec![0x45, key << 4 | 9], guti(old)].concat(),
            Self::IdentityRequest => vec![0x5b, 1],
            Self::IdentityResponse(who) => [vec![0x5c], name(who)].concat(),
            Self::Challenge => vec![0x56, 0, 2, 0, 0],
            Self::SecurityMode => vec![0x5d, u8::from(ciphers) << 5 | 2, key, 2, 0xe0, 0xe0],
            Self::SecurityModeComplete => vec![0x5e],
            Self::AttachAccept(new) => [vec![0x42, 1, 1], allocated(new)].concat(),
            Self::UpdateAccept(new) => {
                [vec![0x42, 1, 1], new.map(allocated).unwrap_or_default()].concat()
            }
            Self::Reallocation(new) => [vec![0x54], allocated(new)].concat(),
            Self::Complete => vec![0x43],
            Self::Reject => vec![0x58],
        };
        [vec![0x7e, 0], body].concat()
    }
}
