//! What the engine needs of a frame, be it an mbuf or a vector.

use crate::memory::concatenate;

/// The port that a frame came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Ran = 0,
    Core = 1,
    /// A mirror or a capture, where each message's own direction is believed.
    Unknown,
}

impl Side {
    /// Whether a message in this direction can come from here.
    #[inline]
    pub fn admits(self, uplink: bool) -> bool {
        self != if uplink { Self::Core } else { Self::Ran }
    }

    /// The opposite, for a message that may have no direction.
    #[inline(always)]
    pub fn bars(self, uplink: Option<bool>) -> bool {
        uplink.map_or(u8::MAX, u8::from) == self as u8
    }
}

pub trait Frame: Send + Sized {
    type Pool;

    /// The first segment.
    fn head(&self) -> &[u8];

    fn is_contiguous(&self) -> bool;

    /// Appends every segment.
    fn copy_to(&self, out: &mut Vec<u8>);

    /// Lets `write` use the frame's buffer, and takes the length that it gives. False, with the frame
    /// unchanged, if it gives none or the frame is chained.
    fn rewrite(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> bool;

    /// A new frame of these parts; none if the pool is empty.
    fn join<const N: usize>(pool: &mut Self::Pool, parts: [&[u8]; N]) -> Option<Self>;

    #[inline]
    fn make(pool: &mut Self::Pool, head: &[u8], body: &[u8]) -> Option<Self> {
        Self::join(pool, [head, body])
    }

    /// Whether the port has found the IP and UDP checksums right.
    #[inline(always)]
    fn udp_is_verified(&self) -> bool {
        false
    }

    /// Whether the port has found the SCTP checksum right.
    #[inline(always)]
    fn sctp_is_verified(&self, _pool: &Self::Pool) -> bool {
        false
    }
}

impl Frame for Vec<u8> {
    /// Buffers to use again.
    type Pool = Vec<Self>;

    #[inline]
    fn head(&self) -> &[u8] {
        self
    }

    #[inline]
    fn is_contiguous(&self) -> bool {
        true
    }

    fn copy_to(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    #[inline(always)]
    fn rewrite(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> bool {
        let len = self.len();
        // Room for a Gb answer. Growing by a fixed amount needs no call.
        self.extend_from_slice(&[0; 96]);
        let Some(written) = write(self) else {
            std::hint::cold_path();
            self.truncate(len);
            return false;
        };
        self.truncate(written);
        true
    }

    #[inline(always)]
    fn join<const N: usize>(spare: &mut Vec<Self>, parts: [&[u8]; N]) -> Option<Self> {
        let mut frame = spare.pop().unwrap_or_default();
        concatenate(parts, &mut frame);
        Some(frame)
    }
}

/// Where frames go. Each frame that goes into the engine comes out here, at once or later.
pub struct Output<F: Frame> {
    pub to_ran: Vec<F>,
    /// Also takes all that is forwarded from an unknown side.
    pub to_core: Vec<F>,
    /// Frames that others have replaced.
    pub spent: Vec<F>,
    pub pool: F::Pool,
}

impl<F: Frame> Output<F> {
    pub fn new(pool: F::Pool) -> Self {
        let room = || Vec::with_capacity(1024);
        Self { to_ran: room(), to_core: room(), spent: room(), pool }
    }

    /// The queue in which a frame from this side travels on.
    #[inline(always)]
    pub fn onward(&mut self, from: Side) -> &mut Vec<F> {
        if from == Side::Core { &mut self.to_ran } else { &mut self.to_core }
    }

    /// For new frames that travel on in place of one from this side.
    #[inline(always)]
    pub fn outlet(&mut self, from: Side) -> Outlet<'_, F> {
        let frames = if from == Side::Core { &mut self.to_ran } else { &mut self.to_core };
        Outlet { pool: &mut self.pool, frames }
    }
}

/// Where new frames come from, and where they go.
pub struct Outlet<'a, F: Frame> {
    pub pool: &'a mut F::Pool,
    pub frames: &'a mut Vec<F>,
}

impl<F: Frame> Outlet<'_, F> {
    /// None if the pool is empty.
    #[inline(always)]
    pub fn send<const N: usize>(&mut self, parts: [&[u8]; N]) -> Option<()> {
        self.frames.push(F::join(self.pool, parts)?);
        Some(())
    }
}

/// The whole frame, which is copied to `buffer` only if it is chained.
#[inline(always)]
pub fn flat<'a>(frame: &'a impl Frame, buffer: &'a mut Vec<u8>) -> &'a [u8] {
    if frame.is_contiguous() {
        return frame.head();
    }
    buffer.clear();
    frame.copy_to(buffer);
    buffer
}
