//! NS-UNITDATA (TS 48.016 9.2.10) and the BSSGP PDUs that bear on capabilities (TS 48.018 clause 10).

use super::{Octets, mobile_identity};
use crate::types::Imsi;

pub const NS_UNITDATA: u8 = 0x00;

pub mod pdu {
    pub const DL_UNITDATA: u8 = 0x00;
    pub const UL_UNITDATA: u8 = 0x01;
    pub const RA_CAPABILITY: u8 = 0x02;
    pub const RA_CAPABILITY_UPDATE: u8 = 0x08;
    pub const RA_CAPABILITY_UPDATE_ACK: u8 = 0x09;
    pub const STATUS: u8 = 0x41;
}

pub mod iei {
    pub const CELL: u8 = 0x08;
    pub const IMSI: u8 = 0x0d;
    pub const LLC: u8 = 0x0e;
    pub const CAPABILITY: u8 = 0x13;
    pub const PDU_IN_ERROR: u8 = 0x15;
    pub const CAUSE: u8 = 0x1a;
    pub const TAG: u8 = 0x1e;
    pub const TLLI: u8 = 0x1f;
}

/// The top bit of a length that takes one octet.
pub(super) const SHORT: u8 = 0x80;

/// The value that follows an IEI, after its length (TS 48.016 10.1.2).
#[inline(always)]
pub fn take_value<'a>(rest: &mut Octets<'a>) -> Option<&'a [u8]> {
    let len = match rest.u8()? {
        short @ SHORT.. => usize::from(short - SHORT),
        high => usize::from(high) << 8 | usize::from(rest.u8()?),
    };
    rest.take(len)
}

/// Whether an MS Radio Access Capability is all zeros, as some SGSNs send when they have none.
/// A single zero is not: a phone's capability that is cut within its first octet can be that.
pub fn is_placeholder(capability: &[u8]) -> bool {
    capability.len() > 1 && capability.iter().all(|&octet| octet == 0)
}

/// RA-Cap-UPD-Cause (TS 48.018 11.3.30).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Ok = 0,
    TlliUnknown = 1,
    NoCapability = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PduType {
    DlUnitdata,
    UlUnitdata,
    RaCapability,
    Update { tag: u8 },
    UpdateAck { tag: u8, cause: Cause },
}

impl PduType {
    pub fn is_uplink(self) -> bool {
        matches!(self, Self::UlUnitdata | Self::Update { .. })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::DlUnitdata => "DL-UNITDATA",
            Self::UlUnitdata => "UL-UNITDATA",
            Self::RaCapability => "RA-CAPABILITY",
            Self::Update { .. } => "RA-CAPABILITY-UPDATE",
            Self::UpdateAck { .. } => "RA-CAPABILITY-UPDATE-ACK",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Pdu<'a> {
    pub kind: PduType,
    pub bvci: u16,
    pub tlli: u32,
    pub old_tlli: Option<u32>,
    pub imsi: Option<Imsi>,
    pub capability: Option<&'a [u8]>,
    /// A routeing area and a cell.
    pub cell: Option<u64>,
    pub llc: Option<&'a [u8]>,
}

impl<'a> Pdu<'a> {
    /// Whether an NS PDU holds one of the BSSGP PDUs above, on a point-to-point BVC, or a request on any.
    #[inline(always)]
    pub fn is_of_interest(ns: &[u8]) -> bool {
        use pdu::*;
        matches!(ns, &[NS_UNITDATA, _, high, low, DL_UNITDATA | UL_UNITDATA | RA_CAPABILITY | RA_CAPABILITY_UPDATE | RA_CAPABILITY_UPDATE_ACK, ..] if high > 0 || low > 1)
            || Self::is_request(ns)
    }

    /// Whether an NS PDU starts as RA-CAPABILITY-UPDATE does.
    #[inline(always)]
    pub fn is_request(ns: &[u8]) -> bool {
        matches!(ns, [NS_UNITDATA, _, _, _, pdu::RA_CAPABILITY_UPDATE, ..])
    }

    /// Whether an NS PDU is a STATUS that quotes a RA-CAPABILITY-UPDATE (TS 48.018 10.4.14).
    pub fn is_status_about_update(ns: &[u8]) -> bool {
        let &[NS_UNITDATA, _, _, _, pdu::STATUS, ref ies @ ..] = ns else { return false };
        let mut rest = Octets(ies);
        let mut ies = std::iter::from_fn(|| Some((rest.u8()?, take_value(&mut rest)?)));
        ies.any(|ie| matches!(ie, (iei::PDU_IN_ERROR, [pdu::RA_CAPABILITY_UPDATE, ..])))
    }

    /// None if the PDU is malformed. Of a repeated IE, the first counts.
    #[inline(always)]
    pub fn parse(ns: &'a [u8]) -> Option<Self> {
        let mut rest = Octets(ns.get(2..)?);
        // TS 48.018 5.4.1: BVCI 0 is for signalling, and 1 for point-to-multipoint.
        let (bvci, kind) = (rest.u16().filter(|&bvci| bvci > 1)?, rest.u8()?);
        let mut bare_tlli = None;
        if matches!(kind, pdu::DL_UNITDATA | pdu::UL_UNITDATA) {
            bare_tlli = Some(rest.u32()?);
            let _qos: [u8; 3] = rest.array()?;
        }
        let [mut cell, mut imsi, mut llc, mut capability, mut cause, mut tag, mut tlli] = [None; 7];
        while let Some(id) = rest.u8() {
            let value = Some(take_value(&mut rest)?);
            match id {
                iei::CELL => cell = cell.or(value),
                iei::IMSI => imsi = imsi.or(value),
                iei::LLC => llc = llc.or(value),
                iei::CAPABILITY => capability = capability.or(value),
                iei::CAUSE => cause = cause.or(value),
                iei::TAG => tag = tag.or(value),
                iei::TLLI => tlli = tlli.or(value),
                _ => {}
            }
        }
        let tag = || Some(<[u8; 1]>::try_from(tag?).ok()?[0]);
        let kind = match kind {
            pdu::DL_UNITDATA => PduType::DlUnitdata,
            pdu::UL_UNITDATA => PduType::UlUnitdata,
            pdu::RA_CAPABILITY => PduType::RaCapability,
            pdu::RA_CAPABILITY_UPDATE => PduType::Update { tag: tag()? },
            // TS 48.018 11.3.30: reserved values are handled as "TLLI unknown".
            pdu::RA_CAPABILITY_UPDATE_ACK => {
                let cause = [Cause::Ok, Cause::TlliUnknown, Cause::NoCapability]
                    .get(usize::from(*cause?.first()?));
                PduType::UpdateAck {
                    tag: tag()?,
                    cause: cause.copied().unwrap_or(Cause::TlliUnknown),
                }
            }
            _ => return None,
        };
        let tlli = tlli.and_then(|tlli: &[u8]| tlli.try_into().ok()).map(u32::from_be_bytes);
        Some(Self {
            kind,
            bvci,
            tlli: bare_tlli.or(tlli)?,
            old_tlli: bare_tlli.and(tlli),
            imsi: imsi.and_then(mobile_identity::imsi),
            capability,
            cell: cell.and_then(|cell: &[u8]| cell.try_into().ok()).map(u64::from_be_bytes),
            llc,
        })
    }
}

/// RA-CAPABILITY-UPDATE-ACK (TS 48.018 10.3.4).
#[derive(Clone, Copy, Debug)]
pub struct Ack<'a> {
    pub bvci: u16,
    pub tlli: u32,
    pub tag: u8,
    pub imsi: Option<Imsi>,
    pub cause: Cause,
    pub capability: Option<&'a [u8]>,
}

impl Ack<'_> {
    /// Appends the NS PDU.
    pub fn write(&self, out: &mut Vec<u8>) {
        let [high, low] = self.bvci.to_be_bytes();
        out.extend([NS_UNITDATA, 0, high, low, pdu::RA_CAPABILITY_UPDATE_ACK]);
        let mut put = |id, value: &[u8]| {
            match value.len() {
                len @ ..128 => out.extend([id, SHORT | len as u8]),
                len => out.extend([id, (len >> 8) as u8, len as u8]),
            }
            out.extend_from_slice(value);
        };
        put(iei::TLLI, &self.tlli.to_be_bytes());
        put(iei::TAG, &[self.tag]);
        if let Some(imsi) = self.imsi {
            put(
                iei::IMSI,
                &mobile_identity::encode_imsi(imsi)[..imsi.digit_count() as usize / 2 + 1],
            );
        }
        put(iei::CAUSE, &[self.cause as u8]);
        if let Some(capability) = self.capability {
            put(iei::CAPABILITY, capability);
        }
    }
}
