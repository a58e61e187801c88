//! What one row of an import says.

use super::{cells, paste};
use crate::cache::{Change, Store, StoreFull};
use crate::types::{Imsi, Key, Kind, QMC_CONFIG, System};
use crate::wire::qmc;

/// The digits of an IMEISV that a Masked IMEISV hides (TS 38.413 9.3.1.54).
const SERIAL_MASK: u64 = 0x00ff_ff00;

/// Capabilities to set for one subscriber. Those of other kinds stay as they are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub imsi: Imsi,
    /// In the form of `Record::device`.
    pub imeisv: Option<u64>,
    pub capabilities: Vec<(Kind, Vec<u8>)>,
}

impl Entry {
    /// Appends the writes that put this entry into the cache.
    pub fn changes(&self, store: &Store, out: &mut Vec<Change>) -> Result<(), StoreFull> {
        for system in System::ALL {
            let (key, before) = (Key::imsi(system, self.imsi), out.len());
            for (kind, octets) in
                self.capabilities.iter().filter(|(kind, _)| kind.system() == system)
            {
                out.push(Change::Set { key, kind: *kind, capability: Some(store.intern(octets)?) });
            }
            if let Some(device) = self.imeisv.filter(|_| out.len() > before) {
                let device = if system == System::Gprs { device } else { device | SERIAL_MASK };
                out.push(Change::Device { key, device });
            }
        }
        Ok(())
    }
}

/// What a column or a JSON field holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Imsi,
    Imeisv,
    Temporary,
    Unconfirmed,
    /// The kind of the octets in `Capability`.
    Kind,
    Capability,
    Octets(Kind),
}

impl Column {
    pub fn named(name: &str) -> Option<Self> {
        let name = cells::bare(name).to_ascii_lowercase().replace(['_', ' '], "-");
        Some(match name.as_str() {
            "imsi" | "supi" => Self::Imsi,
            "imeisv" | "imei" | "pei" => Self::Imeisv,
            "temporary" => Self::Temporary,
            "unconfirmed" => Self::Unconfirmed,
            "kind" => Self::Kind,
            "capability" | "hex" => Self::Capability,
            kind => Self::Octets(kind.parse().ok()?),
        })
    }
}

/// What a valid row comes to.
pub enum Outcome {
    Entry(Entry),
    WithoutImsi,
    WithoutCapability,
    Unconfirmed,
}

/// Checks a row's cells.
pub fn assemble<'a>(row: impl Iterator<Item = (Column, &'a str)>) -> Result<Outcome, String> {
    let (mut imsi, mut imeisv, mut kind, mut capability) = (None, None, None, None);
    let (mut temporary, mut unconfirmed) = (false, false);
    let mut capabilities = Vec::new();
    for (column, cell) in row.map(|(column, cell)| (column, cells::bare(cell))) {
        match column {
            _ if cell.is_empty() => {}
            Column::Imsi => imsi = Some(cells::imsi(cell)?),
            Column::Imeisv => imeisv = Some(cells::imeisv(cell)?),
            Column::Temporary => temporary = true,
            Column::Unconfirmed => unconfirmed = cells::boolean(cell)?,
            Column::Kind => kind = Some(cell.parse::<Kind>().map_err(|error| error.to_string())?),
            Column::Capability => capability = Some(cell),
            Column::Octets(kind) => add(&mut capabilities, kind, cell)?,
        }
    }
    match (kind, capability) {
        (Some(kind), Some(cell)) => add(&mut capabilities, kind, cell)?,
        (Some(kind), None) => return Err(format!("the {kind} capability is missing")),
        (None, Some(_)) => return Err("the capability's kind is missing".into()),
        (None, None) => {}
    }
    Ok(match imsi {
        None if temporary => Outcome::WithoutImsi,
        None => return Err("the IMSI is missing".into()),
        Some(_) if capabilities.is_empty() => Outcome::WithoutCapability,
        Some(_) if unconfirmed => Outcome::Unconfirmed,
        Some(imsi) => Outcome::Entry(Entry { imsi, imeisv, capabilities }),
    })
}

fn add(capabilities: &mut Vec<(Kind, Vec<u8>)>, kind: Kind, cell: &str) -> Result<(), String> {
    let octets = paste::one(kind, cell).map_err(|cause| format!("{kind}: {cause}"))?;
    if !(1..=kind.max_len()).contains(&octets.len()) {
        return Err(format!("{kind} takes 1 to {} octets, not {}", kind.max_len(), octets.len()));
    }
    if kind.part() == QMC_CONFIG {
        qmc::configurations(&octets).map(drop).map_err(|error| format!("{kind}: {error}"))?;
    }
    if capabilities.iter().any(|(earlier, _)| *earlier == kind) {
        return Err(format!("{kind} is given twice"));
    }
    capabilities.push((kind, octets));
    Ok(())
}
