//! Capture files: a streaming reader that yields Ethernet frames, and a classic pcap writer.
//!
//! The format is told from the content. Frames keep the numbers that Wireshark gives them.

mod carrier;
mod exported;
mod input;
mod link;
mod pcap;
mod pcapng;
#[cfg(test)]
mod tests;
mod writer;

use carrier::Carrier;
use input::Input;
use link::Payload;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

pub use link::LinkType;
pub use writer::Writer;

/// Why a capture, or the rest of one, cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("not a pcap or pcapng capture: {0}")]
    Format(&'static str),
    #[error("damaged at octet {offset}, after frame {after}: {cause}")]
    Damaged {
        /// Where the bad record starts, counted after decompression.
        offset: u64,
        after: u64,
        cause: Damage,
    },
}

/// What is wrong with a record.
#[derive(Debug, thiserror::Error)]
pub enum Damage {
    #[error("the file ends in the middle of a record")]
    CutShort,
    #[error("a record claims a length of {0} octets")]
    Length(u32),
    #[error("a packet names interface {0}, which its section does not describe")]
    Interface(u32),
    #[error("{0}")]
    Malformed(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// One frame of a capture, as Ethernet whatever its link type was.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// The frame's number, from 1.
    pub number: u64,
    /// The time since the Unix epoch.
    pub time: Duration,
    pub octets: &'a [u8],
}

/// What the reader has seen so far.
#[derive(Debug, Default)]
pub struct Tally {
    /// Frames read, including those that were left out.
    pub frames: u64,
    /// Frames that the capturing tool cut short.
    pub truncated: u64,
    /// Frames left out, by link type: it is unknown, or they hold neither IP, S1AP nor NGAP.
    pub left_out: BTreeMap<LinkType, u64>,
}

/// What a file format's next step gave.
enum Step {
    Packet(Packet),
    /// A record that has a frame number but is not a packet.
    Numbered,
    /// A block that describes the capture.
    Metadata,
    End,
}

struct Packet {
    link: LinkType,
    time: Duration,
    /// Where the packet lies in the input's buffer.
    place: Range<usize>,
    wire_length: u32,
}

enum Format {
    Pcap(pcap::Header),
    Pcapng(pcapng::Section),
}

/// A capture that is being read.
pub struct Capture {
    input: Input,
    format: Format,
    carrier: Carrier,
    tally: Tally,
    failed: bool,
}

impl Capture {
    /// Opens a file, or standard input if the path is `-`.
    pub fn open(path: &Path) -> Result<Self, Error> {
        if path == Path::new("-") { Self::new(io::stdin()) } else { Self::new(File::open(path)?) }
    }

    /// Reads a capture from a stream, which may be compressed with gzip.
    pub fn new(source: impl Read + 'static) -> Result<Self, Error> {
        let mut input = Input::new(Box::new(source));
        if input.peek(2)?.starts_with(b"\x1f\x8b") {
            input = input.gunzip();
        }
        let start = input.peek(4)?;
        let format = if start.starts_with(&pcapng::MAGIC) {
            Format::Pcapng(pcapng::Section::default())
        } else if let Some(flavour) = pcap::Flavour::of(start) {
            let header = pcap::Header::read(flavour, &mut input);
            Format::Pcap(header.map_err(|cause| Error::Damaged { offset: 0, after: 0, cause })?)
        } else {
            return Err(Error::Format(describe(start)));
        };
        Ok(Self {
            input,
            format,
            carrier: Carrier::default(),
            tally: Tally::default(),
            failed: false,
        })
    }

    /// Continues the made-up SCTP associations of an earlier capture, so that this one's bare
    /// PDUs do not look like retransmissions.
    pub fn follow(&mut self, earlier: Self) {
        self.carrier = earlier.carrier;
    }

    /// Gives the next frame, or `None` at the end. Nothing follows an error.
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, Error> {
        while let Some(packet) = self.next_packet()? {
            let captured = self.input.at(packet.place.clone());
            if captured.len() < packet.wire_length as usize {
                self.tally.truncated += 1;
            }
            let octets = match link::payload(packet.link, captured).map(Payload::without_tunnels) {
                // Every Ethernet payload is a suffix of its packet.
                Some(Payload::Ethernet(frame)) => {
                    self.input.at(packet.place.end - frame.len()..packet.place.end)
                }
                Some(payload) if self.carrier.wrap(payload).is_some() => self.carrier.frame(),
                _ => {
                    *self.tally.left_out.entry(packet.link).or_default() += 1;
                    continue;
                }
            };
            return Ok(Some(Frame { number: self.tally.frames, time: packet.time, octets }));
        }
        Ok(None)
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Whether the next frame needs a read, which on a pipe may wait.
    pub fn is_drained(&self) -> bool {
        self.input.is_drained()
    }

    fn next_packet(&mut self) -> Result<Option<Packet>, Error> {
        while !self.failed {
            let offset = self.input.offset();
            let step = match &mut self.format {
                Format::Pcap(header) => header.step(&mut self.input),
                Format::Pcapng(section) => section.step(&mut self.input),
            };
            match step {
                Ok(Step::Packet(packet)) => {
                    self.tally.frames += 1;
                    return Ok(Some(packet));
                }
                Ok(Step::Numbered) => self.tally.frames += 1,
                Ok(Step::Metadata) => {}
                Ok(Step::End) => break,
                Err(cause) => {
                    self.failed = true;
                    return Err(Error::Damaged { offset, after: self.tally.frames, cause });
                }
            }
        }
        Ok(None)
    }
}

/// Says what a file that is not a capture seems to be, and what to do with it.
fn describe(start: &[u8]) -> &'static str {
    match start {
        [] => "it is empty",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "it is compressed with zstd; pipe it through zstdcat",
        [0xfd, b'7', b'z', b'X', ..] => "it is compressed with xz; pipe it through xzcat",
        [0x04, 0x22, 0x4d, 0x18, ..] => "it is compressed with LZ4; pipe it through lz4cat",
        [b'B', b'Z', b'h', ..] => "it is compressed with bzip2; pipe it through bzcat",
        [b'P', b'K', 3, 4, ..] => "it is a ZIP archive; unpack it first",
        _ if start.starts_with(b"version https://git-lfs") => {
            "it is a Git LFS pointer; fetch the file with git lfs pull"
        }
        _ => "if Wireshark opens it, convert it with editcap -F pcapng",
    }
}
