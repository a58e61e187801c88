//! One capture file, as Ethernet frames.

use super::carrier::Carrier;
use super::error::{Error, describe};
use super::input::Input;
use super::link::Payload;
use super::link_type::{self, LinkType};
use super::record::{Packet, Step};
use super::{pcap, pcapng};
use std::collections::BTreeMap;
use std::io::{self, Cursor, Read};
use std::ops::Range;
use std::path::Path;

pub fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// One frame of a capture, as Ethernet whatever its link type was.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// The frame's number, from 1.
    pub number: u64,
    /// Nanoseconds since the Unix epoch.
    pub time: u64,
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

#[derive(Clone)]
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
    /// The current frame's time, and its place in the input unless the carrier made it.
    current: (u64, Option<Range<usize>>),
}

impl Capture {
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
        Ok(Self::with(input, format))
    }

    fn with(input: Input, format: Format) -> Self {
        let (carrier, tally) = (Carrier::new(0), Tally::default());
        Self { input, format, carrier, tally, failed: false, current: (0, None) }
    }

    /// A capture of the frames that have arrived, which this one will give again.
    pub(super) fn preview(&mut self) -> io::Result<Self> {
        let arrived = Cursor::new(self.input.peek(1)?.to_vec());
        Ok(Self::with(Input::new(Box::new(arrived)), self.format.clone()))
    }

    /// See [`Carrier::new`].
    pub(super) fn set_lane(&mut self, lane: u32) {
        self.carrier = Carrier::new(lane);
    }

    /// Gives the next frame, or `None` at the end. Nothing follows an error.
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, Error> {
        Ok(self.advance()?.then(|| self.frame()))
    }

    /// Moves to the next frame; false at the end.
    #[inline]
    pub(super) fn advance(&mut self) -> Result<bool, Error> {
        while let Some(Packet { link, time, place, wire_length }) = self.next_packet()? {
            let captured = self.input.at(place.clone());
            self.tally.truncated += u64::from(captured.len() < wire_length as usize);
            let place = match link_type::payload(link, captured).map(Payload::without_tunnels) {
                // Every Ethernet payload is a suffix of its packet.
                Some(Payload::Ethernet(frame)) => Some(place.end - frame.len()..place.end),
                Some(payload) if self.carrier.wrap(payload).is_some() => None,
                _ => {
                    *self.tally.left_out.entry(link).or_default() += 1;
                    continue;
                }
            };
            self.current = (time, place);
            return Ok(true);
        }
        Ok(false)
    }

    /// The frame that [`Self::advance`] moved to.
    #[inline]
    pub(super) fn frame(&self) -> Frame<'_> {
        let (time, place) = self.current.clone();
        let octets = place.map_or(self.carrier.frame(), |place| self.input.at(place));
        Frame { number: self.tally.frames, time, octets }
    }

    /// See [`pcap::Header::take_while`]. `take` must decline a tunnel.
    #[inline(always)]
    pub(super) fn take_while(&mut self, take: impl FnMut(u64, &[u8]) -> bool) -> usize {
        let Format::Pcap(header) = &self.format else { return 0 };
        let count = header.take_while(&mut self.input, take);
        self.tally.frames += count as u64;
        count
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Whether the next frame needs a read, which on a pipe may wait.
    pub fn is_drained(&self) -> bool {
        self.input.is_drained()
    }

    #[inline]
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
