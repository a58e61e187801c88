//! Mends the SCTP headers that trace converters make up.
//!
//! With one verification tag for all, two radio nodes would pass for two paths of one association.
//! With TSNs that stand still or wrap early, new messages would pass for retransmissions.

use super::signalling::{self, Flow, hash};
use crate::wire::ip::Packet;
use crate::wire::sctp::{self, chunk};
use foldhash::HashMap;

/// Flows beyond these keep their headers.
const MOST_FLOWS: usize = 1 << 18;
/// Where the common header has its tag, and where a DATA or SACK chunk has its TSN.
const TAG_AT: usize = 4;
const TSN_AT: usize = 4;
const SHORT_TSNS: u32 = 1 << 16;

#[derive(Clone, Copy, Default)]
struct Numbered {
    original: u32,
    octets: u32,
    tsn: u32,
}

#[derive(Default)]
struct Numbering {
    /// The last TSN in the capture.
    last: Option<u32>,
    /// Whether the capture's TSNs move, so that one seen again is a retransmission.
    moves: bool,
    /// How many TSNs have been handed out, or have been lost to wrapping.
    count: u32,
    recent: [Numbered; 8],
}

impl Numbering {
    /// A new TSN for each chunk, unless it is a recent one again.
    fn assign(&mut self, original: u32, payload: &[u8]) -> u32 {
        let octets = hash(payload) as u32;
        self.moves |= self.last.replace(original).is_some_and(|last| last != original);
        let again =
            self.recent.iter().find(|chunk| (chunk.original, chunk.octets) == (original, octets));
        if let Some(chunk) = again.filter(|_| self.moves) {
            return chunk.tsn;
        }
        let tsn = self.count;
        self.count = tsn.wrapping_add(1);
        self.recent[tsn as usize % self.recent.len()] = Numbered { original, octets, tsn };
        tsn
    }

    /// Carries a count of 16 bits on past its wrap.
    fn widen(&mut self, original: u32) -> u32 {
        let last = self.last.replace(original).unwrap_or(original);
        if last.max(original) < SHORT_TSNS && last.abs_diff(original) > SHORT_TSNS - 256 {
            let step = if last > original { SHORT_TSNS } else { SHORT_TSNS.wrapping_neg() };
            self.count = self.count.wrapping_add(step);
        }
        original.wrapping_add(self.count)
    }
}

#[derive(Default)]
pub(super) struct Renumberer {
    flows: HashMap<(Flow, u32), Numbering>,
    /// Where in the SCTP packet to put which value.
    changes: Vec<(usize, u32)>,
    frame: Vec<u8>,
}

impl Renumberer {
    /// The frame that the last [`Self::mend`] made.
    pub fn frame(&self) -> &[u8] {
        &self.frame
    }

    /// Makes a frame with other tags and TSNs, if this one needs them.
    pub fn mend(&mut self, frame: &[u8], made_up_tags: &[u32]) -> Option<()> {
        let packet = Packet::parse(frame)?;
        let sctp = signalling::sctp(&packet)?;
        let (flow, first) = (Flow::of(&packet, &sctp), sctp.chunks().next()?);
        // RFC 9260 8.5.1: only an INIT has tag 0.
        let made_up =
            first.kind != chunk::INIT && (sctp.tag == 0 || made_up_tags.contains(&sctp.tag));
        if !made_up && first.data().is_none_or(|data| data.tsn() >= SHORT_TSNS) {
            return None;
        }
        (self.flows.len() < MOST_FLOWS || self.flows.contains_key(&(flow, sctp.tag)))
            .then_some(())?;

        self.changes.clear();
        self.changes.extend(made_up.then(|| (TAG_AT, hash(flow) as u32 | 1)));
        for chunk in sctp.chunks() {
            let at = offset(sctp.whole, chunk.whole) + TSN_AT;
            if let Some(data) = chunk.data() {
                let numbering = self.flows.entry((flow, sctp.tag)).or_default();
                let tsn = if made_up {
                    numbering.assign(data.tsn(), data.payload)
                } else {
                    numbering.widen(data.tsn())
                };
                self.changes.extend((tsn != data.tsn()).then_some((at, tsn)));
            } else if made_up && chunk.kind == chunk::SACK && chunk.whole.len() >= TSN_AT + 4 {
                let sent =
                    self.flows.get(&(flow.reversed(), sctp.tag)).map_or(0, |other| other.count);
                self.changes.push((at, sent.wrapping_sub(1)));
            }
        }
        (!self.changes.is_empty()).then_some(())?;

        self.frame.clear();
        self.frame.extend(frame);
        let mended = &mut self.frame[offset(frame, sctp.whole)..][..sctp.whole.len()];
        for &(at, value) in &self.changes {
            mended[at..at + 4].copy_from_slice(&value.to_be_bytes());
        }
        sctp::seal(mended);
        Some(())
    }
}

/// Where `part` starts in `whole`, which holds it.
fn offset(whole: &[u8], part: &[u8]) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}
