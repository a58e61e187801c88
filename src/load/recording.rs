//! A wire with no appliance in it, which writes what passes to a capture.

use super::{Side, Sink, Wire};
use crate::capture::Writer;
use std::io::{self, Write};
use std::time::Duration;

/// The time between frames in the file.
const GAP: Duration = Duration::from_micros(10);

/// Hands each frame to the other side unchanged, so that call flows go on.
pub struct Recording<W: Write> {
    writer: io::Result<Writer<W>>,
    only: Option<Side>,
    time: Duration,
    passing: Vec<(Side, Vec<u8>)>,
}

impl<W: Write> Recording<W> {
    /// Records the frames that enter on `only`, or on both sides.
    pub fn new(sink: W, only: Option<Side>) -> Self {
        Self { writer: Writer::new(sink), only, time: Duration::ZERO, passing: Vec::new() }
    }

    /// Gives the sink back, or the first error in writing to it.
    pub fn finish(self) -> io::Result<W> {
        self.writer?.finish()
    }
}

impl<W: Write> Sink for Recording<W> {
    fn push(&mut self, side: Side, _flow: u32, frame: &[u8]) {
        let Ok(writer) = &mut self.writer else { return };
        if self.only.is_none_or(|only| only == side) {
            self.time += GAP;
            if let Err(error) = writer.write(self.time, frame) {
                self.writer = Err(error);
            }
        }
        self.passing.push((side.other(), frame.to_vec()));
    }
}

impl<W: Write> Wire for Recording<W> {
    fn flush(&mut self) {}

    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        self.passing.drain(..).map(|(side, frame)| each(side, &frame)).count()
    }
}
