//! What SCTP hands the layer above, and takes back.

use super::association::{Association, Home, Peers};
use super::growth::{Answer, Grown, ReplyKey};
use super::messages::MAX_MESSAGE;
use super::radio_nodes::{RadioNodes, Size};
use super::rewriter::{ChunkLocation, PacketRewriter};
use crate::cache::{Blob, Cause};
use crate::engine::counters::Counter;
use crate::engine::observation::{Observation, Observed};
use crate::engine::reporter::About;
use crate::engine::store::Records;
use crate::types::{Node, Reason, System};
use crate::wire::ap::{Edit, Field, Message, Pdu, Rewrite};
use crate::wire::aper::Scratch;

/// The layer above.
pub trait Application {
    /// A message that passes for the first time.
    fn deliver(&mut self, delivery: &mut Delivery<'_, '_>, records: &mut Records);

    /// A message whose place among the others is not known.
    fn deliver_out_of_order(
        &mut self,
        message: &Message,
        pdu: &Pdu<'_>,
        core: Node,
        cause: Cause,
        records: &mut Records,
    );

    /// Whether a message needs nothing more from other workers. If it does, that is asked for.
    /// `pdu` may be only its start.
    fn is_ready(
        &mut self,
        message: &Message,
        pdu: &Pdu<'_>,
        place: u32,
        association: &Association,
        records: &mut Records,
    ) -> bool;
}

/// A message with IEs added or replaced.
pub struct Replacement<'a> {
    pub edits: &'a [Edit<'a>],
    /// The capability that it is for. If an edit is a string, it is this.
    pub capability: &'a Blob,
    pub reply: ReplyKey,
    /// Whether the radio node owes a response or a failure.
    pub awaits_answer: bool,
}

/// A whole message, with what is known of where it came.
pub struct Delivery<'a, 'b> {
    pub message: &'static Message,
    pub pdu: &'b Pdu<'a>,
    pub scratch: Scratch<'a>,
    pub cause: Cause,
    pub peers: Peers,
    pub tsn: u32,
    pub home: Home,
    pub association: &'b mut Association,
    /// None if the message came in fragments.
    pub(super) chunk: Option<ChunkLocation<'b>>,
    pub(super) rewriter: &'b mut PacketRewriter,
    pub(super) radio_nodes: &'b RadioNodes,
    /// Whether what a dry run would have added takes fragments.
    pub(super) would_fragment: bool,
}

impl Delivery<'_, '_> {
    #[inline(always)]
    pub fn system(&self) -> System {
        self.peers.protocol.system
    }

    #[inline]
    pub fn nobody(&self) -> About<'_> {
        About::nobody(self.system(), &self.cause)
    }

    /// What an audit is told of the message, before anything is known of its phone.
    pub fn observation(&self, what: Observed) -> Observation {
        let field = if what == Observed::Page { Field::Paging } else { Field::Radio };
        let mut joined =
            vec![
                0;
                3 * MAX_MESSAGE * usize::from(self.pdu.has(field) && self.pdu.get(field).is_none())
            ];
        let scratch = &mut Scratch(&mut joined);
        let carried = if what == Observed::Page && self.peers.protocol.is_ngap() {
            self.pdu.get(field)
        } else {
            self.pdu.string(field, scratch)
        };
        let [core, ran] = [self.association.core_address(), self.association.ran_address()];
        let Cause { frame, stamp, .. } = self.cause;
        Observation {
            carried: carried.map(<[u8]>::to_vec),
            has_paging: self.pdu.has(Field::Paging),
            is_fragmented: self.would_fragment,
            ..Observation::new(what, frame, stamp, self.system(), core.to_ip(), ran.to_ip())
        }
    }

    /// Grows the message's chunk, if its packet and its radio node allow. True if it takes fragments.
    #[inline]
    pub fn replace(
        &mut self,
        replacement: &Replacement<'_>,
        records: &mut Records,
    ) -> Result<bool, Reason> {
        let (enrich, now) = (&records.policy.enrich, records.now);
        let chunk =
            &self.chunk.as_ref().and_then(ChunkLocation::parse).ok_or(Reason::Fragmented)?;
        let rewrite = Rewrite::new(self.pdu, replacement.edits).ok_or(Reason::Malformed)?;
        let is_fragmented = self.rewriter.admits(chunk, rewrite.octets(), enrich.fragment)?;
        let size = Size {
            added: rewrite.added() as u32,
            is_fragmented,
            capability: replacement.capability.content_hash() as u32,
        };

        let (address, vlans, window) =
            (self.association.ran_address(), self.association.vlans, self.association.ran_window());
        let growth = &mut self.association.growth;
        if growth.cap.1 != records.policy_version {
            growth.cap = (enrich.max_octets_for(address.to_ip()), records.policy_version);
        }
        if size.added > growth.cap.0 {
            return Err(Reason::AboveMaxOctets);
        }
        if enrich.dry_run || !records.inline {
            self.would_fragment |= is_fragmented;
            return Err(Reason::DryRun);
        }
        records.outboxes.reporter.counters[Counter::BackOffs] +=
            growth.expire(self.radio_nodes, now);
        growth.has_room(size.added, window)?;
        let node = *growth.node.get_or_insert_with(|| self.radio_nodes.number_of(address, vlans));
        self.radio_nodes.get(node).ok_or(Reason::GrowthBudget)?.admits(size, now)?;

        let Replacement { reply: key, awaits_answer, capability, .. } = *replacement;
        growth.add(Grown {
            tsn: self.tsn,
            size,
            key,
            sent: now,
            awaits_answer,
            is_acknowledged: false,
        });
        self.rewriter.grow(chunk, &rewrite, Some(capability), enrich.fragment);
        Ok(is_fragmented)
    }

    /// Takes this message for the radio node's answer to one that has grown.
    #[inline]
    pub fn answers(&mut self, key: Option<ReplyKey>, answer: Answer, records: &mut Records) {
        let started =
            self.association.growth.note_answer(key, answer, self.radio_nodes, records.now);
        records.outboxes.reporter.counters[Counter::BackOffs] += started;
    }
}
