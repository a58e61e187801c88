//! A message as it has arrived, before it is read.

use super::association::Half;
use crate::cache::Peer;
use crate::engine::frame::Side;
use crate::engine::reporter::About;
use crate::engine::store::Records;
use crate::types::Reason;
use crate::wire::ap::{Message, Protocol};
use crate::wire::sctp::Data;

/// The side that a frame came from, and its number.
#[derive(Clone, Copy)]
pub struct Origin {
    pub side: Side,
    pub number: u64,
}

impl Origin {
    #[inline(always)]
    pub(super) fn later(self, frames: u8) -> Self {
        Self { number: self.number.wrapping_add(frames.into()), ..self }
    }

    /// Counts a message of the frame that is not read.
    #[cold]
    pub(super) fn skip(
        self,
        protocol: &Protocol,
        name: &'static str,
        reason: Reason,
        records: &mut Records,
    ) {
        let cause = records.cause(self.number, Peer::CONTROL, name);
        records.outboxes.reporter.skipped(About::nobody(protocol.system, &cause), reason, None);
    }
}

/// A whole message of interest, in one chunk or joined from several.
#[derive(Clone, Copy)]
pub(super) struct Chunked<'a> {
    pub protocol: &'static Protocol,
    pub message: &'static Message,
    pub half: Half,
    /// Its last chunk.
    pub data: Data<'a>,
    /// That chunk's frame. Empty if the message came in pieces or in IP fragments, and so cannot grow.
    pub frame: &'a [u8],
}
