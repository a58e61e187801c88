//! A subscriber's set of QoE measurement collection (QMC) configurations.
//!
//! The stored form is the value of the kind `qmc-config`, and so a lasting format: the octet 1, then
//! for each configuration, oldest first, its encoding (1 octet), its length (4 octets, big-endian)
//! and its aligned PER. Encodings 1 to 3 are an NGAP UEAppLayerMeasInfoItem of TS 38.413 17.0, 17.1
//! and 17.5; encoding 4 is an S1AP TraceActivation.
//!
//! Each function replaces the contents of `out`. After an error, keep the set that was stored.

pub mod fields;
#[cfg(test)]
mod tests;
mod version;

pub use version::QmcVersion;

use super::bit_reader::{BitError, BitReader};
use fields::Field;

/// TS 38.413 9.3.1.223: maxnoofUEAppLayerMeas. Beyond it, the oldest configuration goes.
pub const MAX_CONFIGURATIONS: usize = 16;

const FORMAT: u8 = 1;
const S1AP_ENCODING: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QmcError {
    #[error(transparent)]
    Malformed(#[from] BitError),
    #[error("it is not a set of QMC configurations in format 1")]
    Stored,
}

/// One configuration of a stored set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Configuration<'a> {
    /// The NGAP encoding, or none for S1AP.
    pub version: Option<QmcVersion>,
    pub octets: &'a [u8],
}

impl<'a> Configuration<'a> {
    /// Hands each field to `visit`.
    pub fn fields(&self, visit: &mut dyn FnMut(Field<'a>)) -> Result<(), BitError> {
        let Some(version) = self.version else {
            return fields::trace_activation(self.octets, visit).map(drop);
        };
        let mut bits = BitReader::aligned(self.octets);
        fields::ngap_item(&mut bits, version, visit)?;
        bits.finish()
    }

    /// The QoE reference or the E-UTRAN trace ID, which follows the preamble.
    fn key(&self) -> Option<&'a [u8]> {
        self.octets.get(if self.version.is_some() { 2..8 } else { 1..9 })
    }
}

/// Up to 16 values, the newest last.
#[derive(Clone, Copy, Default)]
struct Few<T> {
    items: [T; MAX_CONFIGURATIONS],
    count: usize,
}

impl<T> Few<T> {
    fn push(&mut self, item: T) {
        if let Some(slot) = self.items.get_mut(self.count) {
            *slot = item;
            self.count += 1;
        }
    }

    fn as_slice(&self) -> &[T] {
        &self.items[..self.count]
    }
}

/// The configurations of a stored set. No octets are an empty set.
pub fn configurations(
    stored: &[u8],
) -> Result<impl Iterator<Item = Configuration<'_>> + Clone, QmcError> {
    let mut rest = match stored {
        [] => stored,
        [FORMAT, rest @ ..] => rest,
        _ => return Err(QmcError::Stored),
    };
    let mut set = Few::default();
    while let Some((&[encoding, ref length @ ..], after)) = rest.split_first_chunk::<5>() {
        let version = QmcVersion::NEWEST_FIRST.into_iter().find(|known| *known as u8 == encoding);
        let known = version.is_some() || encoding == S1AP_ENCODING;
        let (octets, after) = after
            .split_at_checked(u32::from_be_bytes(*length) as usize)
            .filter(|_| known && set.count < MAX_CONFIGURATIONS)
            .ok_or(QmcError::Stored)?;
        set.push(Configuration { version, octets });
        rest = after;
    }
    rest.is_empty().then(|| set.items.into_iter().take(set.count)).ok_or(QmcError::Stored)
}

/// Where an item lies in a QMCConfigInfo.
#[derive(Clone, Copy, Default)]
struct Item<'a> {
    /// The bits before the QoE reference, moved to the start of two octets.
    preamble: u16,
    /// From the QoE reference to the octet that holds the item's last bit.
    body: &'a [u8],
    /// The bits of that octet that belong to what follows.
    foreign_bits: usize,
}

impl Item<'_> {
    fn key(&self) -> Option<&[u8]> {
        self.body.get(..6)
    }
}

fn items(config_info: &[u8], version: QmcVersion) -> Result<Few<Item<'_>>, BitError> {
    let mut items = Few::default();
    fields::ngap_sequence(config_info, |bits| {
        for _ in 0..bits.number(1, MAX_CONFIGURATIONS)? {
            let mut start = bits.clone();
            fields::ngap_item(bits, version, &mut |_| {})?;
            let preamble = start.bits(version.preamble_bits())? << (16 - version.preamble_bits());
            let body = start.octets(bits.position().div_ceil(8) - start.position().div_ceil(8))?;
            items.push(Item {
                preamble: preamble as u16,
                body,
                foreign_bits: bits.remaining() % 8,
            });
        }
        Ok(())
    })?;
    Ok(items)
}

/// Adds the configurations of an NGAP QMCConfigInfo (IE 328), replacing equal QoE references.
///
/// `version` is tried first; a value that it does not fit is read in the newest version that fits.
pub fn merge(
    stored: &[u8],
    config_info: &[u8],
    version: QmcVersion,
    out: &mut Vec<u8>,
) -> Result<(), QmcError> {
    let read = |version| items(config_info, version).map(|items| (version, items));
    let (version, items) = read(version).or_else(|error| {
        let mut others = QmcVersion::NEWEST_FIRST.into_iter().filter(|other| *other != version);
        others.find_map(|other| read(other).ok()).ok_or(error)
    })?;
    let items = items.as_slice();
    let holds = |items: &[Item], key: Option<&[u8]>| items.iter().any(|item| item.key() == key);
    let new = (0..items.len()).filter(|&at| !holds(&items[at + 1..], items[at].key()));
    keep(stored, new.clone().count(), out, |old| !holds(items, old.key()))?;
    for item in new.map(|at| items[at]) {
        append(out, version as u8, &item.preamble.to_be_bytes(), item.body);
        if let Some(last) = out.last_mut() {
            *last &= 0xff << item.foreign_bits;
        }
    }
    Ok(())
}

/// Removes the configurations that an NGAP QMCDeactivation (IE 329) names. An empty `out` means
/// that none remain.
pub fn deactivate(stored: &[u8], deactivation: &[u8], out: &mut Vec<u8>) -> Result<(), QmcError> {
    let mut references = Few::default();
    fields::ngap_sequence(deactivation, |bits| {
        for _ in 0..bits.number(1, MAX_CONFIGURATIONS)? {
            references.push(Some(bits.octets(6)?));
        }
        Ok(())
    })?;
    keep(stored, 0, out, |old| !references.as_slice().contains(&old.key()))
}

/// Adds the configuration of an S1AP TraceActivation (IE 25), replacing an equal trace ID. Returns
/// false, and leaves `out` alone, for a trace that has no QMC configuration (extension 262).
pub fn merge_trace(stored: &[u8], activation: &[u8], out: &mut Vec<u8>) -> Result<bool, QmcError> {
    if !fields::trace_activation(activation, &mut |_| {})? {
        return Ok(false);
    }
    let new = Configuration { version: None, octets: activation };
    keep(stored, 1, out, |old| old.key() != new.key())?;
    append(out, S1AP_ENCODING, &[], activation);
    Ok(true)
}

/// Removes the configuration with the E-UTRAN Trace ID (IE 86) of an S1AP DEACTIVATE TRACE.
pub fn deactivate_trace(stored: &[u8], trace_id: &[u8], out: &mut Vec<u8>) -> Result<(), QmcError> {
    keep(stored, 0, out, |old| old.version.is_some() || old.key() != Some(trace_id))
}

/// Writes the newest of the wanted configurations that leave room for `room` more.
fn keep(
    stored: &[u8],
    room: usize,
    out: &mut Vec<u8>,
    wanted: impl Fn(&Configuration) -> bool + Clone,
) -> Result<(), QmcError> {
    let kept = configurations(stored)?.filter(wanted);
    let excess = (kept.clone().count() + room).saturating_sub(MAX_CONFIGURATIONS);
    out.clear();
    for old in kept.skip(excess) {
        append(out, old.version.map_or(S1AP_ENCODING, |version| version as u8), &[], old.octets);
    }
    Ok(())
}

fn append(out: &mut Vec<u8>, encoding: u8, preamble: &[u8], body: &[u8]) {
    if out.is_empty() {
        out.push(FORMAT);
    }
    out.push(encoding);
    out.extend(((preamble.len() + body.len()) as u32).to_be_bytes());
    out.extend(preamble);
    out.extend(body);
}
