//! What a NAS message says, in the terms that EPS and 5GS share.

use crate::types::{Imsi, NasCount};

/// A temporary identity, with as much of its GUTI as the message has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guti {
    pub s_tmsi: u64,
    /// The PLMN, above the MME group or the AMF region.
    pub core_pool: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Procedure {
    /// An attach, or an initial registration.
    Attach,
    /// As `Attach`, but the core may accept it without authentication.
    Emergency,
    /// A tracking area update, or a mobility registration.
    Mobility,
    /// A service request, a periodic registration, or a detach from another domain.
    #[default]
    Other,
    Detach,
}

/// A message with which a phone starts a procedure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub procedure: Procedure,
    pub imsi: Option<Imsi>,
    /// The identity that the core looks the phone up by, unless it is mapped from another system.
    pub guti: Option<Guti>,
    /// A GUTI that the phone also names, and that the core need not verify.
    pub additional: Option<Guti>,
    /// Whether the phone is named by the S-TMSI of the S1AP or NGAP message instead.
    pub by_s_tmsi: bool,
    pub capability_update: bool,
    pub from_epc: bool,
    pub from_5gs: bool,
    /// Whether it is a CONTROL PLANE SERVICE REQUEST, after which there may be no context setup.
    pub control_plane: bool,
    pub key_set: Option<u8>,
    /// Whether some of it is ciphered or cannot be read.
    pub hidden: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nas {
    Request(Request),
    /// The whole registration request again, in SECURITY MODE COMPLETE.
    Repeated(Request),
    /// An IDENTITY RESPONSE with an IMSI or a SUCI; none if it is concealed.
    Identity(Option<Imsi>),
    /// A request for the IMSI or SUCI.
    IdentityRequest,
    SecurityMode {
        null_cipher: bool,
        key_set: u8,
    },
    /// Of an attach, a tracking area update or a registration, with any new GUTI.
    Accept(Option<Guti>),
    ServiceAccept,
    Reallocation(Guti),
    Reject,
    /// By the network.
    Detach,
    Other,
    Unreadable,
}

/// The security header type of a message that is integrity protected and ciphered.
pub(super) const CIPHERED: u8 = 2;

/// What stays in clear of a protected message (TS 24.301 9.1, TS 24.501 9.1.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SecurityHeader {
    /// Unknown for a plain message.
    pub count: NasCount,
    /// Whether the content went through the cipher, which may be the null one.
    pub is_ciphered: bool,
    /// Whether it is the first message under a new security context.
    pub starts_context: bool,
}

impl SecurityHeader {
    #[inline(always)]
    pub(super) fn new(header_type: u8, sequence: u8) -> Self {
        let count = NasCount::new(sequence);
        Self {
            count,
            is_ciphered: matches!(header_type, 2 | 4),
            starts_context: matches!(header_type, 3 | 4),
        }
    }
}
