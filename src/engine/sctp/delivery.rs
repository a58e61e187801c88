//! What SCTP hands the layer above, and takes back.

use super::association::{Association, Half, Home, Peers};
use super::chunked::Chunked;
use super::growth::{Answer, Grown, ReplyKey};
use super::messages::MAX_MESSAGE;
use super::radio_nodes::{RadioNodes, Size};
use super::rewriter::{PacketRewriter, ParsedChunk};
use crate::cache::{Blob, Cause};
use crate::engine::counters::Counter;
use crate::engine::observation::{Observation, Observed};
use crate::engine::reporter::About;
use crate::engine::store::Records;
use crate::types::{Node, Reason, System};
use crate::wire::ap::{Edit, Field, Message, Pdu, Place, Protocol, Rewrite, Role, Value};
use crate::wire::aper::Scratch;
use std::sync::Arc;

/// The layer above.
pub trait Application {
    /// A message that passes for the first time.
    fn deliver(&mut self, incoming: Incoming<'_, '_>, records: &mut Records);

    /// Asks for the cache lines that these messages will need. It changes nothing.
    fn prefetch<'a>(&self, coming: impl Iterator<Item = Coming<'a>>, records: &Records);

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

/// Whether the message that starts with `octets` needs nothing more from other workers. If it does, that is asked for.
#[inline(never)]
pub(super) fn is_ready(
    protocol: &'static Protocol,
    octets: &[u8],
    half: Half,
    association: &Association,
    application: &mut impl Application,
    records: &mut Records,
) -> bool {
    protocol.message(octets).filter(|message| message.uplink == Some(false)).is_none_or(|message| {
        let mut pdu = Pdu::unread(protocol, octets);
        pdu.read_start();
        application.is_ready(message, &pdu, half.place(), association, records)
    })
}

/// What it takes to grow a message.
pub(super) struct Growing {
    pub rewriter: PacketRewriter,
    pub radio_nodes: Arc<RadioNodes>,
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

/// A message of a UE connection that is about to be read.
#[derive(Clone, Copy)]
pub struct Coming<'a> {
    pub protocol: &'static Protocol,
    pub role: Role,
    /// The message, or its start.
    pub octets: &'a [u8],
    pub association: &'a Association,
}

/// A message that has been parsed. It stays in registers, unless a rule needs the whole [`Delivery`].
pub struct Incoming<'a, 'b> {
    pub pdu: &'b Pdu<'a>,
    pub association: &'b mut Association,
    /// Whether the message before it had the same octets, as when a page goes to several radio nodes.
    pub is_repeat: bool,
    pub(super) found: &'b Chunked<'b>,
    pub(super) number: u64,
    pub(super) scratch: Scratch<'a>,
    pub(super) peers: Peers,
    pub(super) growing: &'b mut Growing,
}

impl Incoming<'_, '_> {
    #[inline(always)]
    pub fn role(&self) -> Role {
        self.found.message.role
    }

    #[inline(always)]
    pub fn tsn(&self) -> u32 {
        self.found.data.tsn()
    }

    #[inline(always)]
    pub fn core(&self) -> Node {
        self.peers.core
    }

    #[inline(always)]
    pub fn home(&self) -> Home {
        self.association.home(self.found.half.place())
    }

    #[inline(always)]
    pub fn open(
        self,
        records: &mut Records,
        then: impl FnOnce(&mut Delivery<'_, '_>, &mut Records),
    ) {
        let Self { pdu, association, found, number, scratch, growing, peers, .. } = self;
        let (cause, core) = (&records.cause(number, peers.ran, found.message.name), peers.core);
        let would_fragment = false;
        then(
            &mut Delivery {
                found,
                pdu,
                scratch,
                cause,
                core,
                association,
                growing,
                would_fragment,
            },
            records,
        );
    }
}

/// A whole message, with what is known of where it came.
pub struct Delivery<'a, 'b> {
    pub(super) found: &'b Chunked<'b>,
    pub pdu: &'b Pdu<'a>,
    pub scratch: Scratch<'a>,
    pub cause: &'b Cause,
    pub core: Node,
    pub association: &'b mut Association,
    pub(super) growing: &'b mut Growing,
    /// Whether what a dry run would have added takes fragments.
    pub(super) would_fragment: bool,
}

impl<'b> Delivery<'_, 'b> {
    #[inline(always)]
    pub fn system(&self) -> System {
        self.pdu.protocol.system
    }

    /// For a message that either end may send.
    pub fn is_from_radio_node(&self) -> bool {
        self.association
            .peers
            .is_some_and(|peers| usize::from(peers.uplink) == self.found.half.own())
    }

    #[inline(always)]
    pub fn message(&self) -> &'static Message {
        self.found.message
    }

    #[inline(always)]
    pub fn tsn(&self) -> u32 {
        self.found.data.tsn()
    }

    #[inline(always)]
    pub fn home(&self) -> Home {
        self.association.home(self.found.half.place())
    }

    #[inline]
    pub fn nobody(&self) -> About<'b> {
        About::nobody(self.system(), self.cause)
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
        let carried = if what == Observed::Page && self.pdu.protocol.is_ngap() {
            self.pdu.get(field)
        } else {
            self.pdu.string(field, scratch)
        };
        let [core, ran] = [self.association.core_address(), self.association.ran_address()];
        let Cause { frame, stamp, .. } = *self.cause;
        Observation {
            carried: carried.map(<[u8]>::to_vec),
            has_paging: self.pdu.has(Field::Paging),
            is_fragmented: self.would_fragment,
            ..Observation::new(what, frame, stamp, self.system(), core.to_ip(), ran.to_ip())
        }
    }

    /// Grows the message's chunk, if its packet and its radio node allow. True if it takes fragments.
    #[inline(always)]
    pub fn replace(
        &mut self,
        replacement: &Replacement<'_>,
        records: &mut Records,
    ) -> Result<bool, Reason> {
        match *replacement.edits {
            [Edit { place, value: Value::String(_) }] => {
                self.add_string(place, replacement, records)
            }
            _ => self.replace_any(replacement, records),
        }
    }

    /// The usual replacement, compiled on its own.
    #[inline(never)]
    fn add_string(
        &mut self,
        place: &Place,
        replacement: &Replacement<'_>,
        records: &mut Records,
    ) -> Result<bool, Reason> {
        self.edit(
            &[Edit { place, value: Value::String(replacement.capability) }],
            replacement,
            records,
        )
    }

    #[inline(never)]
    fn replace_any(
        &mut self,
        replacement: &Replacement<'_>,
        records: &mut Records,
    ) -> Result<bool, Reason> {
        self.edit(replacement.edits, replacement, records)
    }

    #[inline(always)]
    fn edit(
        &mut self,
        edits: &[Edit<'_>],
        replacement: &Replacement<'_>,
        records: &mut Records,
    ) -> Result<bool, Reason> {
        let Some(chunk) = ParsedChunk::new(self.found.data, self.found.frame) else {
            std::hint::cold_path();
            return Err(Reason::Fragmented);
        };
        let Some(rewrite) = Rewrite::new(self.pdu, edits) else {
            std::hint::cold_path();
            return Err(Reason::Malformed);
        };
        let (may_fragment, capability) = (records.policy.enrich.fragment, replacement.capability);
        let is_fragmented = self.growing.rewriter.admits(&chunk, rewrite.octets(), may_fragment)?;
        let (added, hash) = (rewrite.added() as u32, capability.content_hash() as u32);
        self.reserve(Size { added, is_fragmented, capability: hash }, replacement, records)?;
        self.growing.rewriter.grow(&chunk, &rewrite, capability, may_fragment);
        Ok(is_fragmented)
    }

    /// Counts the growth toward the radio node's budget, if that and the policy allow it.
    #[inline(always)]
    fn reserve(
        &mut self,
        size: Size,
        replacement: &Replacement<'_>,
        records: &mut Records,
    ) -> Result<(), Reason> {
        let (enrich, now, nodes) =
            (&records.policy.enrich, records.now, &*self.growing.radio_nodes);
        let association = &mut *self.association;
        if association.growth.cap.1 != records.policy_version {
            std::hint::cold_path();
            let most = enrich.max_octets_for(association.ran_address().to_ip());
            association.growth.cap = (most, records.policy_version);
        }
        if size.added > association.growth.cap.0 {
            std::hint::cold_path();
            return Err(Reason::AboveMaxOctets);
        }
        if enrich.dry_run || !records.inline {
            std::hint::cold_path();
            self.would_fragment |= size.is_fragmented;
            return Err(Reason::DryRun);
        }
        if !association.growth.is_idle() {
            records.outboxes.reporter.counters[Counter::BackOffs] +=
                association.growth.expire(nodes, now);
        }
        association.growth.has_room(size.added, association.ran_window())?;
        let node = if let Some(node) = association.growth.node {
            node
        } else {
            std::hint::cold_path();
            let node = nodes.number_of(association.ran_address(), association.vlans);
            *association.growth.node.insert(node)
        };
        nodes.get(node).ok_or(Reason::GrowthBudget)?.admits(size, now)?;

        let (&Replacement { reply: key, awaits_answer, .. }, tsn) =
            (replacement, self.found.data.tsn());
        association.growth.add(Grown {
            tsn,
            size,
            key,
            sent: now,
            awaits_answer,
            is_acknowledged: false,
        });
        Ok(())
    }

    /// Takes this message for the radio node's answer to one that has grown.
    #[inline]
    pub fn answers(&mut self, key: Option<ReplyKey>, answer: Answer, records: &mut Records) {
        let started = self.association.growth.note_answer(
            key,
            answer,
            &self.growing.radio_nodes,
            records.now,
        );
        records.outboxes.reporter.counters[Counter::BackOffs] += started;
    }
}
