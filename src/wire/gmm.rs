//! GMM (TS 24.008 9.4) in an LLC UI frame (TS 44.064 6.3), as far as identities and capabilities.

use super::{Octets, mobile_identity, optional::Format};
use crate::types::{Imsi, Kind, PARTS};

const SAPI_GMM: u8 = 1;
const PROTOCOL_GMM: u8 = 0x08;
const FCS: usize = 3;

const OPTIONAL: Format =
    Format { fixed: &[(0x17, 1), (0x19, 3), (0x22, 4), (0x25, 1), (0x27, 2)], long: None };

mod iei {
    pub const P_TMSI: u8 = 0x18;
    pub const IMEISV: u8 = 0x23;
    pub const DRX: u8 = 0x27;
    pub const MS_NETWORK: u8 = 0x31;
    pub const CODECS: u8 = 0x40;
    pub const UE_NETWORK: u8 = 0x58;
}

/// ATTACH REQUEST or ROUTING AREA UPDATE REQUEST.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    pub attach: bool,
    pub emergency: bool,
    pub imsi: Option<Imsi>,
    pub p_tmsi: Option<u32>,
    /// The old routeing area.
    pub area: u64,
}

/// The capabilities of a request, each at its kind's place.
pub type Carried<'a> = [Option<&'a [u8]>; PARTS];

#[derive(Clone, Copy, Debug)]
pub enum Gmm {
    Request(Request),
    /// Of an attach or a routeing area update, with any new P-TMSI.
    Accept(Option<u32>),
    /// Of an attach, a routeing area update or an authentication.
    Reject,
    Reallocation(u32),
    /// From GPRS, by either end.
    Detach,
    /// IDENTITY REQUEST or AUTHENTICATION AND CIPHERING REQUEST.
    Challenge {
        for_imsi: bool,
    },
    Imsi(Imsi),
    Device(u64),
    /// Ciphered signalling. `bare` if it is as short as a COMPLETE message.
    Ciphered {
        bare: bool,
    },
    Malformed,
    /// Other signalling, or user data.
    Other,
}

impl Gmm {
    #[inline]
    pub fn parse<'a>(llc: &'a [u8], uplink: bool, carried: &mut Carried<'a>) -> Self {
        let [address, 0xc0..=0xdf, mode, rest @ ..] = llc else {
            return Self::Other;
        };
        match &rest[..rest.len().saturating_sub(FCS)] {
            _ if address & 0x8f != SAPI_GMM => Self::Other,
            message if mode & 2 != 0 => Self::Ciphered { bare: message.len() == 2 },
            [PROTOCOL_GMM, kind, body @ ..] => {
                Self::message(*kind, Octets(body), uplink, carried).unwrap_or(Self::Malformed)
            }
            _ => Self::Other,
        }
    }

    /// Whether [`Self::parse`] gives [`Self::Other`].
    #[inline(always)]
    pub fn is_other(llc: &[u8], uplink: bool) -> bool {
        llc.first().is_none_or(|address| address & 0x8f != SAPI_GMM)
            || matches!(Self::parse(llc, uplink, &mut Carried::default()), Self::Other)
    }

    fn message<'a>(
        kind: u8,
        mut body: Octets<'a>,
        uplink: bool,
        carried: &mut Carried<'a>,
    ) -> Option<Self> {
        let allocated = |body| OPTIONAL.find(body, iei::P_TMSI).and_then(mobile_identity::tmsi);
        Some(match (kind, uplink) {
            (0x01, true) => Self::Request(Request::attach(body, carried)?),
            (0x08, true) => Self::Request(Request::update(body, carried)?),
            (0x02, false) => Self::Accept(body.take(9).map(|_| allocated(body))?),
            (0x09, false) => Self::Accept(body.take(8).map(|_| allocated(body))?),
            (0x04 | 0x0b | 0x14, false) => Self::Reject,
            (0x10, false) => Self::Reallocation(mobile_identity::tmsi(body.lv()?)?),
            // TS 24.008 10.5.5.5: an IMSI detach, type 2 up and type 3 down, leaves GPRS attached.
            (0x05, _) if body.0.first()? & 7 != if uplink { 2 } else { 3 } => Self::Detach,
            (0x12, false) => Self::Challenge { for_imsi: false },
            (0x15, false) => Self::Challenge { for_imsi: !(2..=4).contains(&(body.u8()? & 7)) },
            (0x13, true) => {
                body.u8()?;
                OPTIONAL
                    .find(body, iei::IMEISV)
                    .and_then(mobile_identity::device)
                    .map_or(Self::Other, Self::Device)
            }
            (0x16, true) => {
                let identity = body.lv()?;
                let imsi = mobile_identity::imsi(identity).map(Self::Imsi);
                imsi.or(mobile_identity::device(identity).map(Self::Device)).unwrap_or(Self::Other)
            }
            _ => Self::Other,
        })
    }
}

impl Request {
    /// TS 24.008 9.4.1.
    fn attach<'a>(mut body: Octets<'a>, carried: &mut Carried<'a>) -> Option<Self> {
        let (ms_network, kind, drx, identity) = (body.lv()?, body.u8()?, body.take(2)?, body.lv()?);
        (carried[Kind::GprsMsNetwork.part()], carried[Kind::GprsDrx.part()]) =
            (Some(ms_network), Some(drx));
        let request = Self {
            attach: true,
            emergency: kind & 7 == 4,
            imsi: mobile_identity::imsi(identity),
            p_tmsi: mobile_identity::tmsi(identity),
            ..Self::default()
        };
        request.finish(body, carried)
    }

    /// TS 24.008 9.4.14.
    fn update<'a>(mut body: Octets<'a>, carried: &mut Carried<'a>) -> Option<Self> {
        body.u8()?;
        Self::default().finish(body, carried)
    }

    fn finish<'a>(mut self, mut body: Octets<'a>, carried: &mut Carried<'a>) -> Option<Self> {
        self.area = body.number(6)?;
        // A capability that is cut off counts as none; the request itself still stands.
        let Some(radio) = body.lv() else {
            return Some(self);
        };
        carried[Kind::Gprs.part()] = Some(radio);
        OPTIONAL.walk(body, |iei, value| {
            let kind = match iei {
                iei::DRX => Kind::GprsDrx,
                iei::MS_NETWORK => Kind::GprsMsNetwork,
                iei::CODECS => Kind::GprsCodecs,
                iei::UE_NETWORK => Kind::GprsUeNetwork,
                _ => return,
            };
            carried[kind.part()].get_or_insert(value);
        });
        Some(self)
    }
}
