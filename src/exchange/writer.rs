//! Writes subscribers as JSON Lines or CSV.
//!
//! Every value is digits, hex or a fixed word, so none needs quoting or can start a formula.

use super::cells::{has_lost_zeros, imeisv_text};
use super::entry::Entry;
use crate::cache::{Flags, Record};
use crate::types::{Identity, Imsi, Kind};
use std::io::{self, Write};

const CSV_HEADER: &[u8] = b"imsi,imeisv,temporary,unconfirmed,kind,capability\n";
const FLUSH_AT: usize = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// JSON Lines: a line for each subscriber on each system
    #[default]
    #[value(name = "jsonl")]
    JsonLines,
    /// CSV: a row for each capability
    Csv,
}

/// It has a buffer of its own, which [`Self::finish`] empties.
pub struct Writer<W> {
    sink: W,
    format: Format,
    buffer: Vec<u8>,
}

/// What a row says beside its capabilities.
struct Identities {
    imsi: Option<Imsi>,
    imeisv: Option<u64>,
    temporary: Option<Identity>,
    unconfirmed: bool,
}

impl Identities {
    fn texts(&self) -> [Option<String>; 3] {
        let imsi = self.imsi.map(|imsi| imsi.to_string());
        [
            imsi.map(
                |digits| {
                    if has_lost_zeros(&digits) { format!("imsi-{digits}") } else { digits }
                },
            ),
            self.imeisv.map(imeisv_text),
            self.temporary.map(|identity| identity.to_string()),
        ]
    }
}

impl<W: Write> Writer<W> {
    pub fn new(sink: W, format: Format) -> Self {
        let buffer = if format == Format::Csv { CSV_HEADER.to_vec() } else { Vec::new() };
        Self { sink, format, buffer }
    }

    /// Writes a record, unless it has no capability.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let flags = record.profile.flags();
        if record.profile.is_empty() || flags.contains(Flags::TRANSIENT) {
            return Ok(());
        }
        let identities = Identities {
            imsi: record.imsi(),
            imeisv: (record.device != 0).then_some(record.device),
            temporary: record.temporary().map(|key| key.identity()),
            unconfirmed: flags.contains(Flags::UNCONFIRMED),
        };
        let capabilities = record.profile.capabilities(record.key.system());
        self.row(&identities, capabilities.map(|(kind, blob)| (kind, &**blob)))
    }

    pub fn write_entry(&mut self, entry: &Entry) -> io::Result<()> {
        let identities = Identities {
            imsi: Some(entry.imsi),
            imeisv: entry.imeisv,
            temporary: None,
            unconfirmed: false,
        };
        self.row(&identities, entry.capabilities.iter().map(|(kind, octets)| (*kind, &octets[..])))
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.sink.write_all(&self.buffer)?;
        self.sink.flush()?;
        Ok(self.sink)
    }

    fn row<'a>(
        &mut self,
        identities: &Identities,
        capabilities: impl Iterator<Item = (Kind, &'a [u8])>,
    ) -> io::Result<()> {
        let (out, unconfirmed) = (&mut self.buffer, identities.unconfirmed);
        if self.format == Format::Csv {
            let [imsi, imeisv, temporary] = identities.texts().map(Option::unwrap_or_default);
            for (kind, octets) in capabilities {
                // Without 0x, a spreadsheet takes the likes of 0012 and 12e4 for numbers.
                write!(out, "{imsi},{imeisv},{temporary},{unconfirmed},{kind},0x")?;
                push_hex(out, octets);
                out.push(b'\n');
            }
        } else {
            out.push(b'{');
            for (name, text) in ["imsi", "imeisv", "temporary"].into_iter().zip(identities.texts())
            {
                match text {
                    Some(text) => write!(out, r#""{name}":"{text}","#)?,
                    None => write!(out, r#""{name}":null,"#)?,
                }
            }
            write!(out, r#""unconfirmed":{unconfirmed},"capabilities":{{"#)?;
            for (index, (kind, octets)) in capabilities.enumerate() {
                write!(out, r#"{}"{kind}":""#, if index == 0 { "" } else { "," })?;
                push_hex(out, octets);
                out.push(b'"');
            }
            out.extend(b"}}\n");
        }
        if out.len() >= FLUSH_AT {
            self.sink.write_all(out)?;
            out.clear();
        }
        Ok(())
    }
}

/// Arithmetic in place of a table, so that the compiler can use vector instructions.
fn push_hex(out: &mut Vec<u8>, octets: &[u8]) {
    let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
    let start = out.len();
    out.resize(start + 2 * octets.len(), 0);
    for (pair, octet) in out[start..].as_chunks_mut().0.iter_mut().zip(octets) {
        *pair = [digit(octet >> 4), digit(octet & 15)];
    }
}
