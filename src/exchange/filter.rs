//! What the inventory counts by, and selects by.

use crate::decode::{self, Rat, Summary};
use crate::types::System;
use std::collections::BTreeSet;
use std::{fmt, str::FromStr};

/// A frequency band: `gsm-1800`, `b3` for LTE, or `n78` for NR.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Band {
    Gsm(String),
    Lte(u16),
    Nr(u16),
}

impl Band {
    pub fn all_of(summary: &Summary) -> impl Iterator<Item = Self> {
        let gsm = summary.access_technologies.iter().map(|gsm| Self::Gsm(gsm.name.into()));
        let lte = summary.lte_bands.iter().copied().map(Self::Lte);
        gsm.chain(lte).chain(summary.nr_bands.iter().copied().map(Self::Nr))
    }
}

impl fmt::Display for Band {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Gsm(name) => out.write_str(name),
            Self::Lte(number) => write!(out, "b{number}"),
            Self::Nr(number) => write!(out, "n{number}"),
        }
    }
}

impl FromStr for Band {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_ascii_lowercase();
        let number =
            |digits: &str, most| digits.parse().ok().filter(|band| (1..=most).contains(band));
        let band = match name.strip_prefix('n') {
            Some(digits) => number(digits, 1024).map(Self::Nr),
            None if decode::is_technology(&name) => Some(Self::Gsm(name)),
            None => number(name.strip_prefix('b').unwrap_or(&name), 256).map(Self::Lte),
        };
        band.ok_or_else(|| {
            format!("{text:?} is not a band; write n78 for NR, b3 for LTE, or gsm-1800")
        })
    }
}

/// A Type Allocation Code: the first 8 digits of an IMEI, a digit a nibble (TS 23.003 6.2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tac(u32);

impl Tac {
    pub fn of(device: u64) -> Option<Self> {
        let digits = (device >> 32) as u32;
        (device != 0 && (0..8).all(|nibble| digits >> (4 * nibble) & 15 < 10))
            .then_some(Self(digits))
    }
}

impl fmt::Display for Tac {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:08x}", self.0)
    }
}

impl FromStr for Tac {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let valid = text.len() == 8 && text.bytes().all(|digit| digit.is_ascii_digit());
        let tac = u32::from_str_radix(text, 16).ok().filter(|_| valid).map(Self);
        tac.ok_or_else(|| format!("{text:?} is not a TAC, which is the first 8 digits of an IMEI"))
    }
}

fn system(text: &str) -> Result<System, String> {
    let system = System::ALL.into_iter().find(|system| system.name().eq_ignore_ascii_case(text));
    system.ok_or_else(|| format!("{text:?} is not a system; use gprs, eps or 5gs"))
}

/// Which subscribers to count.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Filter {
    /// Only devices with all of these bands: n78, b3, gsm-1800
    #[arg(long = "band", value_name = "BAND", value_delimiter = ',')]
    pub bands: Vec<Band>,
    /// Only devices with all of these: geran, utra, cdma2000, eutra, nb-iot, nr
    #[arg(long = "rat", value_name = "RAT", value_delimiter = ',')]
    pub rats: Vec<Rat>,
    /// Only devices with one of these Type Allocation Codes
    #[arg(long = "tac", value_name = "TAC", value_delimiter = ',')]
    pub tacs: Vec<Tac>,
    /// Only what is held for these systems: gprs, eps, 5gs
    #[arg(long = "system", value_name = "SYSTEM", value_delimiter = ',', value_parser = system)]
    pub systems: Vec<System>,
    /// Only devices with EN-DC
    #[arg(long)]
    pub en_dc: bool,
}

impl Filter {
    /// Reads the parameters of a query.
    pub fn from_pairs<K: AsRef<str>, V: AsRef<str>>(
        pairs: impl IntoIterator<Item = (K, V)>,
    ) -> Result<Self, String> {
        let mut filter = Self::default();
        for (name, values) in pairs {
            for value in values.as_ref().split(',') {
                match name.as_ref() {
                    "band" => filter.bands.push(value.parse()?),
                    "rat" => filter.rats.push(value.parse()?),
                    "tac" => filter.tacs.push(value.parse()?),
                    "system" => filter.systems.push(system(value)?),
                    "en_dc" if value == "true" => filter.en_dc = true,
                    "en_dc" => return Err("en_dc can only be true".into()),
                    other => {
                        return Err(format!(
                            "unknown filter {other:?}; use band, rat, tac, system or en_dc"
                        ));
                    }
                }
            }
        }
        Ok(filter)
    }

    /// The query that [`Self::from_pairs`] reads.
    pub fn query(&self) -> String {
        let pairs = (self.bands.iter().map(|band| format!("band={band}")))
            .chain(self.rats.iter().map(|rat| format!("rat={rat}")))
            .chain(self.tacs.iter().map(|tac| format!("tac={tac}")))
            .chain(self.systems.iter().map(|system| format!("system={}", system.name())))
            .chain(self.en_dc.then(|| "en_dc=true".into()));
        pairs.collect::<Vec<_>>().join("&")
    }

    pub fn admits(&self, device: &Device) -> bool {
        self.bands.iter().all(|band| device.bands.contains(band))
            && self.rats.iter().all(|rat| device.rats.contains(rat))
            && (self.tacs.is_empty() || device.tac.is_some_and(|tac| self.tacs.contains(&tac)))
            && (device.en_dc || !self.en_dc)
    }
}

/// All that is known of one subscriber's phone.
#[derive(Default)]
pub struct Device {
    pub tac: Option<Tac>,
    pub capabilities: BTreeSet<u32>,
    pub rats: BTreeSet<Rat>,
    pub bands: BTreeSet<Band>,
    pub en_dc: bool,
    pub undecodable: bool,
}
