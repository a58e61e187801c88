//! EPS and 5GS NAS, as far as identities and the signals that delete a capability.
//!
//! Nothing is deciphered. A protected message is read only where its cipher is the null one.

mod eps;
mod five_gs;

use crate::types::{Imsi, System};

/// A temporary identity, with as much of its GUTI as the message has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guti {
    pub s_tmsi: u64,
    /// The PLMN, above the MME group or the AMF region.
    pub realm: Option<u64>,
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

impl Nas {
    /// `null_cipher` is what a SECURITY MODE COMMAND said. Without one, a protected message counts
    /// as readable if it begins as a mobility message of its direction does.
    #[inline]
    pub fn parse(system: System, pdu: &[u8], uplink: bool, null_cipher: Option<bool>) -> Self {
        let parse = if system == System::FiveGs { five_gs::parse } else { eps::parse };
        parse(pdu, uplink, null_cipher).unwrap_or(Self::Unreadable)
    }
}
