//! Writes classic pcap with times in microseconds, which every tool reads.

use super::link_type::LinkType;
use super::pcap::{MAX_PACKET, MICROSECONDS};
use std::io::{self, Write};
use std::time::Duration;

const VERSION_2_4: u32 = 0x0004_0002;

/// A pcap file that is being written. Give it a buffered sink.
pub struct Writer<W: Write> {
    sink: W,
}

impl<W: Write> Writer<W> {
    /// Starts a file of Ethernet frames.
    pub fn new(sink: W) -> io::Result<Self> {
        Self::with_link(sink, LinkType::ETHERNET)
    }

    pub fn with_link(mut sink: W, link: LinkType) -> io::Result<Self> {
        let header = [MICROSECONDS, VERSION_2_4, 0, 0, MAX_PACKET, link.0.into()];
        sink.write_all(header.map(u32::to_le_bytes).as_flattened())?;
        Ok(Self { sink })
    }

    /// Adds a packet. `time` counts from the Unix epoch.
    pub fn write(&mut self, time: Duration, packet: &[u8]) -> io::Result<()> {
        let seconds = u32::try_from(time.as_secs()).unwrap_or(u32::MAX);
        let length = u32::try_from(packet.len()).unwrap_or(u32::MAX);
        let captured = length.min(MAX_PACKET);
        let header = [seconds, time.subsec_micros(), captured, length];
        self.sink.write_all(header.map(u32::to_le_bytes).as_flattened())?;
        self.sink.write_all(&packet[..captured as usize])
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }

    /// Flushes the file, and hands back the sink.
    pub fn finish(mut self) -> io::Result<W> {
        self.flush()?;
        Ok(self.sink)
    }
}
