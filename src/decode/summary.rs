//! What a capability says, in the form that the API and `show` print.

use super::qmc_configuration::QmcConfiguration;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

/// The warning for a radio node that leaves out the RRC messages around the LTE capability.
pub const UNWRAPPED: &str = "a bare UE-EUTRA-Capability, not a UERadioAccessCapabilityInformation";

/// A radio access technology.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rat {
    Geran,
    Utra,
    Cdma2000,
    Eutra,
    NbIot,
    Nr,
}

impl Rat {
    const ALL: [Self; 6] =
        [Self::Geran, Self::Utra, Self::Cdma2000, Self::Eutra, Self::NbIot, Self::Nr];

    /// The name that is printed, and then the others that are understood.
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Geran => &["geran", "gsm", "gprs", "2g"],
            Self::Utra => &["utra", "umts", "3g"],
            Self::Cdma2000 => &["cdma2000"],
            Self::Eutra => &["eutra", "e-utra", "lte", "4g"],
            Self::NbIot => &["nb-iot", "nbiot"],
            Self::Nr => &["nr", "5g"],
        }
    }
}

impl fmt::Display for Rat {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.names()[0])
    }
}

impl FromStr for Rat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = |rat: &Self| rat.names().iter().any(|name| name.eq_ignore_ascii_case(text));
        Self::ALL.into_iter().find(named).ok_or_else(|| {
            let known = Self::ALL.map(|rat| rat.to_string()).join(", ");
            format!("{text:?} is not a radio access technology; use one of {known}")
        })
    }
}

/// What the device can do in one GSM band.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct AccessTechnology {
    pub name: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub power_class: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gprs_multislot_class: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub egprs_multislot_class: Option<u8>,
}

/// TS 24.008 10.5.5.6. The values are as coded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Drx {
    pub(super) split_pg_cycle_code: u64,
    pub(super) cycle_length_coefficient: u64,
    pub(super) split_on_ccch: bool,
    pub(super) non_drx_timer: u64,
}

/// A decoded capability. A field that it says nothing about is left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Summary {
    /// "cannot be decoded", and why. No other field is then set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// How the value departs from its specification, if it could be read all the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<&'static str>,
    /// Those with a container, and those that a container says the device can move to.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub rats: BTreeSet<Rat>,
    /// The RAT type of each container, in their order.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub containers: Vec<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lte_release: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lte_category: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lte_category_dl: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lte_category_ul: Option<String>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub lte_bands: BTreeSet<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nr_release: Option<u8>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub nr_bands: BTreeSet<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub en_dc: Option<bool>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub access_technologies: Vec<AccessTechnology>,
    /// The ciphering and integrity algorithms of a network capability.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub algorithms: Vec<&'static str>,
    /// A network capability's other flags.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub features: Vec<&'static str>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub codecs: BTreeSet<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drx: Option<Drx>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qmc_service_types: Option<Vec<&'static str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qmc_ran_visible_service_types: Option<Vec<&'static str>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub qmc_configurations: Vec<QmcConfiguration>,
}
