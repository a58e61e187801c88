//! The generations of the core.

use serde::{Deserialize, Serialize};

/// A generation of the core. Nothing learned on one is supplied on another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum System {
    Gprs,
    Eps,
    #[serde(rename = "5gs")]
    FiveGs,
}

impl System {
    pub const ALL: [Self; 3] = [Self::Gprs, Self::Eps, Self::FiveGs];

    pub fn name(self) -> &'static str {
        ["gprs", "eps", "5gs"][self as usize]
    }

    /// The interface on which this system's capabilities travel.
    pub fn interface(self) -> &'static str {
        ["gb", "s1", "n2"][self as usize]
    }
}
