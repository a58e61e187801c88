//! The accounting that the sender would have done, had it known that its messages grow.

use super::radio_nodes::{Harm, PATIENCE, RadioNode, RadioNodes, Size};
use super::window::precedes;
use crate::types::{Reason, SECOND, Stamp};

/// The most grown messages that are followed on one association.
const MOST_FOLLOWED: usize = 256;

/// What tells the radio node's reply to a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyKey {
    /// The RAN UE id.
    Connection(u32),
    /// The M-TMSI or 5G-TMSI.
    Paged(u32),
}

/// What a radio node has said since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Something that shows that the message has arrived.
    Reply,
    Success,
    /// `is_vague`: its cause does not tell a refusal from an accident.
    Failure {
        harm: Harm,
        is_vague: bool,
    },
    /// The connection has ended.
    Release,
}

#[derive(Clone, Copy)]
pub struct Grown {
    pub tsn: u32,
    pub size: Size,
    pub key: ReplyKey,
    pub sent: Stamp,
    /// Whether the radio node owes a response or a failure.
    pub awaits_answer: bool,
    pub is_acknowledged: bool,
}

/// One association's grown messages.
#[derive(Default)]
#[repr(C)]
pub struct Growth {
    /// The octets that were added to messages which the radio node has not acknowledged.
    unacknowledged: u32,
    open: Vec<Grown>,
    /// Its radio node's number, once it has been sent anything.
    pub(super) node: Option<u32>,
    /// `enrich.max_octets` for it, and the version of the policy that says so.
    pub(super) cap: (u32, u32),
    /// The last that needed no answer, in case an ERROR INDICATION comes for it.
    last_closed: Option<Grown>,
}

impl Growth {
    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        self.open.is_empty()
    }

    #[inline(always)]
    pub(super) fn awaits_acknowledgement(&self) -> bool {
        self.unacknowledged != 0
    }

    /// What is not yet acknowledged stays under half of the window. With none seen, it is one message.
    #[inline(always)]
    pub(super) fn has_room(&self, added: u32, window: Option<u32>) -> Result<(), Reason> {
        let fits = window
            .map_or(self.unacknowledged == 0, |window| self.unacknowledged + added < window / 2);
        if fits && self.open.len() < MOST_FOLLOWED { Ok(()) } else { Err(Reason::GrowthBudget) }
    }

    #[inline(always)]
    pub(super) fn add(&mut self, grown: Grown) {
        self.unacknowledged += grown.size.added;
        self.open.push(grown);
    }

    /// Lets `settle` look at each open message, and say whether it has arrived and whether it is over.
    #[inline(always)]
    fn settle_each(
        &mut self,
        nodes: &RadioNodes,
        mut settle: impl FnMut(&Grown, &RadioNode) -> (bool, bool),
    ) {
        let Some(node) = self.node.and_then(|number| nodes.get(number)) else { return };
        let mut at = 0;
        while let Some(grown) = self.open.get_mut(at) {
            let (has_arrived, is_over) = settle(grown, node);
            if (has_arrived || is_over) && !std::mem::replace(&mut grown.is_acknowledged, true) {
                self.unacknowledged -= grown.size.added;
                if has_arrived && grown.size.is_fragmented {
                    node.note_success(grown.size, false);
                }
            }
            if is_over || grown.is_acknowledged && !grown.awaits_answer {
                let grown = self.open.swap_remove(at);
                if !is_over {
                    node.note_success(grown.size, false);
                    self.last_closed = Some(grown);
                }
            } else {
                at += 1;
            }
        }
    }

    #[inline(never)]
    pub(super) fn acknowledge(&mut self, cumulative_tsn: u32, nodes: &RadioNodes) {
        self.settle_each(nodes, |grown, _| (!precedes(cumulative_tsn, grown.tsn), false));
    }

    /// The core sends a chunk again. Gives the number of back-offs that this starts.
    pub(super) fn note_retransmission(&mut self, tsn: u32, nodes: &RadioNodes, now: Stamp) -> u64 {
        let mut started = 0;
        self.settle_each(nodes, |grown, node| {
            let is_lost = grown.tsn == tsn && !grown.is_acknowledged;
            started += u64::from(
                is_lost && node.note_harm(grown.size, Harm::Lost, false, grown.sent, now),
            );
            (false, is_lost)
        });
        started
    }

    /// A failure without a key is taken for that of the largest message. Gives the number of back-offs that this starts.
    #[inline]
    pub fn note_answer(
        &mut self,
        key: Option<ReplyKey>,
        answer: Answer,
        nodes: &RadioNodes,
        now: Stamp,
    ) -> u64 {
        let key = key.or_else(|| {
            let recent = self.last_closed.iter().filter(|last| now < last.sent + SECOND);
            Some(
                self.open
                    .iter()
                    .chain(recent)
                    .max_by_key(|grown| (grown.size.added, grown.sent))?
                    .key,
            )
        });
        if let Answer::Failure { .. } = answer
            && !self.open.iter().any(|grown| Some(grown.key) == key)
        {
            self.open.extend(
                self.last_closed.take_if(|last| Some(last.key) == key && now < last.sent + SECOND),
            );
        }
        let mut started = 0;
        self.settle_each(nodes, |grown, node| {
            let mut harm = |harm, is_vague| {
                started += u64::from(node.note_harm(grown.size, harm, is_vague, grown.sent, now))
            };
            match answer {
                _ if Some(grown.key) != key => return (false, false),
                // It may have crossed a setup that was lost.
                Answer::Reply => return (!grown.awaits_answer, false),
                Answer::Success => node.note_success(grown.size, true),
                Answer::Failure { harm: kind, is_vague } => {
                    node.note_success(grown.size, false);
                    harm(kind, is_vague);
                }
                // At once, and after a size that the node has answered before, the core has only changed its mind.
                Answer::Release
                    if grown.awaits_answer
                        && (now >= grown.sent + SECOND || !node.has_proven(grown.size)) =>
                {
                    harm(Harm::Unanswered, false)
                }
                Answer::Release => return (true, grown.awaits_answer),
            }
            (false, true)
        });
        started
    }

    /// The association has ended, perhaps of a grown message. Gives the number of back-offs that this starts.
    pub(super) fn end(&mut self, nodes: &RadioNodes, now: Stamp) -> u64 {
        let mut started = 0;
        self.settle_each(nodes, |grown, node| {
            started +=
                u64::from(node.note_harm(grown.size, Harm::Unanswered, false, grown.sent, now));
            (false, true)
        });
        started
    }

    /// Ends what the radio node has had long enough for. Gives the number of back-offs that this starts.
    #[inline(never)]
    pub(super) fn expire(&mut self, nodes: &RadioNodes, now: Stamp) -> u64 {
        let mut started = 0;
        if !self.is_idle() {
            self.settle_each(nodes, |grown, node| {
                let is_overdue = now >= grown.sent + PATIENCE;
                started += u64::from(
                    is_overdue
                        && grown.awaits_answer
                        && node.note_harm(
                            grown.size,
                            Harm::Unanswered,
                            false,
                            grown.sent,
                            grown.sent + PATIENCE,
                        ),
                );
                (false, is_overdue)
            });
        }
        started
    }
}
