//! The kinds of capability, and where each sits in a profile.

use super::System;
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// The places in a profile. Each system uses them for its own kinds.
pub const PARTS: usize = 8;
/// The place of the radio capability.
pub const RADIO: usize = 0;
/// The place of the NB-IoT radio capability.
pub const NB_IOT_RADIO: usize = 5;
/// The place of the QMC configurations, which outlive a deletion of the capabilities.
pub const QMC_CONFIG: usize = 7;

const KIB_64: usize = 65_536;

macro_rules! kinds {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $system:ident, $part:expr, $max:expr;)*) => {
        /// A kind of capability. Its octets are the value of the IE, without type or length.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum Kind { $($(#[$doc])* #[serde(rename = $name)] $variant,)* }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub fn system(self) -> System {
                match self { $(Self::$variant => System::$system,)* }
            }

            /// Its place in a profile. State files store this number.
            #[inline(always)]
            pub fn part(self) -> usize {
                match self { $(Self::$variant => $part,)* }
            }

            /// The most octets that are stored.
            pub fn max_len(self) -> usize {
                match self { $(Self::$variant => $max,)* }
            }
        }
    };
}

kinds! {
    /// MS Radio Access Capability (TS 23.060 6.14.1.1).
    Gprs = "gprs", Gprs, RADIO, 255;
    /// MS Network Capability (TS 23.060 6.14.2).
    GprsMsNetwork = "gprs-ms-network", Gprs, 1, 32;
    /// UE Network Capability (TS 23.060 6.14.2).
    GprsUeNetwork = "gprs-ue-network", Gprs, 2, 32;
    /// Supported Codec List (TS 24.008 10.5.4.32).
    GprsCodecs = "gprs-codecs", Gprs, 3, 255;
    /// DRX parameter (TS 24.008 10.5.5.6).
    GprsDrx = "gprs-drx", Gprs, 4, 2;
    /// S1AP IE 74.
    Eps = "eps", Eps, RADIO, KIB_64;
    /// S1AP IE 198.
    EpsPaging = "eps-paging", Eps, 1, KIB_64;
    /// S1AP IE 327.
    EpsPagingNr = "eps-paging-nr", Eps, 2, KIB_64;
    /// S1AP IE 315.
    EpsNrFormat = "eps-nr-format", Eps, 3, KIB_64;
    /// S1AP IE 263: one octet.
    EpsQmc = "eps-qmc", Eps, 4, KIB_64;
    /// S1AP IE 74, on NB-IoT.
    EpsNbIot = "eps-nb-iot", Eps, NB_IOT_RADIO, KIB_64;
    /// S1AP IE 198, on NB-IoT.
    EpsNbIotPaging = "eps-nb-iot-paging", Eps, 6, KIB_64;
    /// The active configurations of S1AP extension 262, in the form of [`crate::wire::qmc`].
    EpsQmcConfig = "eps-qmc-config", Eps, QMC_CONFIG, 4 * KIB_64;
    /// NGAP IE 117.
    FiveGs = "5gs", FiveGs, RADIO, KIB_64;
    /// The NR string of NGAP IE 118.
    FiveGsPagingNr = "5gs-paging-nr", FiveGs, 1, KIB_64;
    /// The E-UTRA string of NGAP IE 118.
    FiveGsPagingEutra = "5gs-paging-eutra", FiveGs, 2, KIB_64;
    /// NGAP IE 265.
    FiveGsEutraFormat = "5gs-eutra-format", FiveGs, 3, KIB_64;
    /// NGAP IE 330, in aligned PER.
    FiveGsQmc = "5gs-qmc", FiveGs, 4, KIB_64;
    /// NGAP IE 117, on NB-IoT.
    FiveGsNbIot = "5gs-nb-iot", FiveGs, NB_IOT_RADIO, KIB_64;
    /// Extension 214 of NGAP IE 118.
    FiveGsNbIotPaging = "5gs-nb-iot-paging", FiveGs, 6, KIB_64;
    /// The active configurations of NGAP IE 328, in the form of [`crate::wire::qmc`].
    QmcConfig = "qmc-config", FiveGs, QMC_CONFIG, 4 * KIB_64;
}

impl Kind {
    /// The radio capability of a system.
    #[inline(always)]
    pub fn radio(system: System) -> Self {
        match system {
            System::Gprs => Self::Gprs,
            System::Eps => Self::Eps,
            System::FiveGs => Self::FiveGs,
        }
    }

    pub fn is_radio_part(part: usize) -> bool {
        [RADIO, NB_IOT_RADIO].contains(&part)
    }

    /// The kind at a place of a system's profile.
    pub fn at(system: System, part: usize) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.system() == system && kind.part() == part)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A name that is no [`Kind`].
#[derive(Debug, thiserror::Error)]
#[error("unknown kind of capability {0:?}; the kinds are {names}", names = Kind::ALL.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(", "))]
pub struct UnknownKind(String);

impl FromStr for Kind {
    type Err = UnknownKind;

    fn from_str(text: &str) -> Result<Self, UnknownKind> {
        let known = Self::ALL.iter().find(|kind| kind.name().eq_ignore_ascii_case(text));
        known.copied().ok_or_else(|| UnknownKind(text.to_owned()))
    }
}
