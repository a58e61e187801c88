//! Reads the RRC messages that hold LTE, NB-IoT and NR capabilities, by their layouts.

use super::layout::{self, Fact, Layout, Members};
use super::summary::{Rat, Summary, UNWRAPPED};
use crate::wire::bit_reader::{BitError, BitReader};
use std::collections::HashMap;
use std::sync::LazyLock;

/// TS 36.331 6.3.6: the band that stands in for one of the extended range.
const EXTENDED_BAND_MARK: u16 = 64;

static LAYOUTS: LazyLock<HashMap<&str, Layout>> = LazyLock::new(|| {
    layout::parse(concat!(
        include_str!("layouts/messages.layout"),
        include_str!("layouts/eutra.layout"),
        include_str!("layouts/nr.layout"),
    ))
    .expect("the built-in layouts are well formed")
});

/// Why a walk ends before its layout does.
enum Halt {
    /// All that is of interest has been read.
    Done,
    Spare,
    Malformed(BitError),
}

impl From<BitError> for Halt {
    fn from(error: BitError) -> Self {
        Self::Malformed(error)
    }
}

#[derive(Clone, Copy)]
enum Value {
    None,
    Number(usize),
    Label(&'static str),
}

/// Summarises `octets`, a value of the type that the layouts call `name`.
pub fn read(name: &'static str, octets: &[u8]) -> Result<Summary, String> {
    let mut walker = Walker { summary: Summary::default(), within: name };
    let cause = match walker.contained(&Layout::Named(name), octets) {
        Ok(()) | Err(Halt::Done) => return Ok(walker.finish()),
        Err(Halt::Spare) => "it uses an extension that no release defines".to_owned(),
        Err(Halt::Malformed(error)) => error.to_string(),
    };
    let name = walker.within.trim_start_matches("LTE-").trim_start_matches("NR-");
    Err(format!("{name}: {cause}"))
}

/// Reads a UE-EUTRA-Capability that is not in its messages. Nothing gives its length then, so it is
/// believed only if it fills the octets, or holds every release's part that the layout has.
pub fn read_unwrapped(octets: &[u8]) -> Option<Summary> {
    // Its first bit announces the feature group indicators; that of the messages is 0.
    (*octets.first()? >= 0x80).then_some(())?;
    let mut walker = Walker { summary: Summary::default(), within: "" };
    let mut bits = BitReader::unaligned(octets);
    match walker.walk(&Layout::Named("UE-EUTRA-Capability"), &mut bits) {
        Ok(_) => bits.finish().ok()?,
        Err(Halt::Done) => {}
        Err(_) => return None,
    }
    Some(Summary { warning: Some(UNWRAPPED), ..walker.finish() })
}

/// An OCTET STRING or open type, put together from its fragments.
fn string(bits: &mut BitReader) -> Result<Vec<u8>, BitError> {
    let mut octets = Vec::new();
    loop {
        let (count, more) = bits.length()?;
        for _ in 0..count {
            octets.push(bits.bits(8)? as u8);
        }
        if !more {
            return Ok(octets);
        }
    }
}

struct Walker {
    summary: Summary,
    /// The innermost named type that fills a string, for an error.
    within: &'static str,
}

impl Walker {
    fn contained(&mut self, layout: &Layout, octets: &[u8]) -> Result<(), Halt> {
        let outer = self.within;
        if let Layout::Named(name) = layout
            && name.starts_with("UE")
        {
            self.within = name;
        }
        match self.walk(layout, &mut BitReader::unaligned(octets)) {
            Ok(_) | Err(Halt::Done) => self.within = outer,
            Err(halt) => return Err(halt),
        }
        Ok(())
    }

    fn walk(&mut self, layout: &Layout, bits: &mut BitReader) -> Result<Value, Halt> {
        match layout {
            Layout::Integer(low, high) => return Ok(Value::Number(bits.number(*low, *high)?)),
            Layout::Extensible(roots) => return Ok(Value::Number(bits.extensible_index(*roots)?)),
            Layout::Labels(all) => return Ok(Value::Label(all[bits.number(0, all.len() - 1)?])),
            Layout::Named(name) => return self.walk(&LAYOUTS[name], bits),
            Layout::Stop => return Err(Halt::Done),
            Layout::Spare => return Err(Halt::Spare),
            Layout::Bits(count) => bits.skip(*count)?,
            Layout::Octets => bits.skip_open_type()?,
            Layout::Containing(inner) => self.contained(inner, &string(bits)?)?,
            Layout::List(low, high, item) => self.list(*low, *high, item, bits)?,
            Layout::Sequence(members) => self.sequence(members, bits)?,
            Layout::Choice(Members { root, groups }) => {
                let index = match groups {
                    Some(_) => bits.extensible_index(root.len())?,
                    None => bits.number(0, root.len() - 1)?,
                };
                self.walk(root.get(index).map_or(&Layout::Octets, |(chosen, _)| chosen), bits)?;
            }
            Layout::Report(fact, inner) => {
                let value = self.walk(inner, bits)?;
                self.report(*fact, value);
            }
        }
        Ok(Value::None)
    }

    fn list(
        &mut self,
        low: usize,
        high: usize,
        item: &Layout,
        bits: &mut BitReader,
    ) -> Result<(), Halt> {
        loop {
            // X.691 11.9.4: a size that may reach 64K is encoded as if it had no bound.
            let (count, more) =
                if high < 65_536 { (bits.number(low, high)?, false) } else { bits.length()? };
            for _ in 0..count {
                self.walk(item, bits)?;
            }
            if !more {
                return Ok(());
            }
        }
    }

    fn sequence(&mut self, members: &Members, bits: &mut BitReader) -> Result<(), Halt> {
        let extended = members.groups.is_some() && bits.bit()?;
        let mut presence = bits.presence(members.root.iter().filter(|field| field.1).count())?;
        for (field, optional) in &members.root {
            if !optional || presence.take() {
                self.walk(field, bits)?;
            }
        }
        let groups = members.groups.as_deref().unwrap_or_default();
        if !extended || groups.is_empty() {
            return Ok(bits.skip_additions(extended)?);
        }
        let count = bits.small_number()? + 1;
        let mut presence = bits.presence(count)?;
        for index in (0..count).filter(|_| presence.take()) {
            self.contained(groups.get(index).unwrap_or(&Layout::Stop), &string(bits)?)?;
        }
        Ok(())
    }

    fn report(&mut self, fact: Fact, value: Value) {
        let summary = &mut self.summary;
        let release = |first: usize, index: usize| u8::try_from(first + index).ok();
        let text = || match value {
            Value::Number(number) => Some(number.to_string()),
            Value::Label(label) => Some(label.to_owned()),
            Value::None => None,
        };
        // A later release's category is the higher one (TS 36.306 4.1), and comes later.
        match (fact, value) {
            (Fact::Container, Value::Label(name)) => summary.containers.push(name),
            (Fact::Rat, Value::Label(name)) => summary.rats.extend(name.parse::<Rat>()),
            (Fact::LteRelease, Value::Number(index)) => summary.lte_release = release(8, index),
            (Fact::NbRelease, Value::Number(index)) => summary.lte_release = release(13, index),
            (Fact::NrRelease, Value::Number(index)) => summary.nr_release = release(15, index),
            (Fact::Category, _) => summary.lte_category = text(),
            (Fact::CategoryDl, _) => summary.lte_category_dl = text(),
            (Fact::CategoryUl, _) => summary.lte_category_ul = text(),
            (Fact::LteBand, Value::Number(band)) => summary.lte_bands.extend([band as u16]),
            (Fact::NrBand, Value::Number(band)) => summary.nr_bands.extend([band as u16]),
            (Fact::EnDc, _) => summary.en_dc = Some(true),
            _ => {}
        }
    }

    fn finish(self) -> Summary {
        let mut summary = self.summary;
        if summary.lte_bands.last().is_some_and(|band| *band > EXTENDED_BAND_MARK) {
            summary.lte_bands.remove(&EXTENDED_BAND_MARK);
        }
        if summary.en_dc.is_some() {
            summary.rats.extend([Rat::Eutra, Rat::Nr]);
        } else if summary.containers.contains(&"eutra") {
            summary.en_dc = Some(false);
        }
        summary
    }
}

/// Where the transaction identifier of an LTE UERadioAccessCapabilityInformation is, in bits.
pub fn transaction_identifier(octets: &[u8]) -> Option<usize> {
    let mut bits = BitReader::unaligned(octets);
    // The first alternative of both choices, and one presence bit.
    (bits.bits(5).ok()? >> 1 == 0).then_some(())?;
    start_of_string(bits)
}

/// The same for the UECapabilityInformation-NB that NB-IoT's message may hold.
pub fn transaction_identifier_nb(octets: &[u8]) -> Option<usize> {
    let mut bits = BitReader::unaligned(octets);
    (bits.bits(4).ok()? == 1).then_some(())?;
    bits.skip_open_type().ok()?;
    let mut presence = bits.presence(2).ok()?;
    if presence.take() {
        bits.skip_open_type().ok()?;
    }
    (presence.take() && bits.presence(2).ok()?.take()).then_some(())?;
    start_of_string(bits)
}

fn start_of_string(mut bits: BitReader) -> Option<usize> {
    let (count, _) = bits.length().ok()?;
    (count > 0 && bits.remaining() >= count * 8).then(|| bits.position())
}
