//! Chooses the reader for each kind of capability.

use super::summary::Summary;
use super::{flags, gprs, qmc, rrc};
use crate::types::Kind;
use std::borrow::Cow;

/// Summarises a capability, or says why it cannot be decoded.
pub fn describe(kind: Kind, octets: &[u8]) -> Summary {
    read(kind, octets).unwrap_or_else(|cause| Summary {
        error: Some(format!("cannot be decoded: {cause}")),
        ..Summary::default()
    })
}

fn read(kind: Kind, octets: &[u8]) -> Result<Summary, String> {
    let with = |reader: fn(&[u8]) -> Result<Summary, crate::wire::bit_reader::BitError>| {
        reader(octets).map_err(|error| error.to_string())
    };
    match kind {
        Kind::Gprs => with(gprs::read),
        Kind::GprsMsNetwork => with(flags::ms_network),
        Kind::GprsUeNetwork => with(flags::ue_network),
        Kind::GprsCodecs => with(flags::codecs),
        Kind::GprsDrx => with(flags::drx),
        Kind::Eps | Kind::FiveGsEutraFormat => {
            rrc::read("LTE-UERadioAccessCapabilityInformation", octets)
                .or_else(|cause| rrc::read_unwrapped(octets).ok_or(cause))
        }
        Kind::FiveGs | Kind::EpsNrFormat => {
            rrc::read("NR-UERadioAccessCapabilityInformation", octets)
        }
        Kind::EpsPaging | Kind::FiveGsPagingEutra => {
            rrc::read("LTE-UERadioPagingInformation", octets)
        }
        Kind::EpsPagingNr | Kind::FiveGsPagingNr => {
            rrc::read("NR-UERadioPagingInformation", octets)
        }
        Kind::EpsNbIot | Kind::FiveGsNbIot => {
            rrc::read("UERadioAccessCapabilityInformation-NB", octets)
        }
        Kind::EpsNbIotPaging | Kind::FiveGsNbIotPaging => {
            rrc::read("UERadioPagingInformation-NB", octets)
        }
        Kind::EpsQmc => with(qmc::eps_capability),
        Kind::FiveGsQmc => with(qmc::capability_5gs),
        Kind::QmcConfig | Kind::EpsQmcConfig => {
            qmc::configurations(octets).map_err(|error| error.to_string())
        }
    }
}

/// The capability with its RRC transaction identifier, if it has one, set to 0.
pub fn normal_form(kind: Kind, octets: &[u8]) -> Cow<'_, [u8]> {
    let place = match kind {
        Kind::Eps | Kind::FiveGsEutraFormat => rrc::transaction_identifier(octets),
        Kind::EpsNbIot | Kind::FiveGsNbIot => rrc::transaction_identifier_nb(octets),
        _ => None,
    };
    let mut normal = Cow::Borrowed(octets);
    for bit in place.into_iter().flat_map(|first| [first, first + 1]) {
        let mask = 0x80 >> (bit % 8);
        if normal[bit / 8] & mask != 0 {
            normal.to_mut()[bit / 8] ^= mask;
        }
    }
    normal
}
