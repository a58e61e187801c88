//! The S1 and N2 records that other workers were asked for, and their replies.

use crate::cache::{Found, Hash, Index, Seed, Trust};
use crate::types::{SECOND, Stamp};

/// The most that are remembered. The oldest goes.
const REMEMBERED: usize = 16_384;
/// After this long a reply is not used, and a question is asked again.
const REPLY_LIFE: Stamp = 2 * SECOND;
const QUESTION_LIFE: Stamp = SECOND / 100;

/// The record's owner has yet to reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotFetched;

struct Question {
    hash: Hash,
    ticket: u32,
    asked: Stamp,
    /// The record, and its version then.
    reply: Option<(Option<Found>, u32)>,
}

pub enum Known<'a> {
    Reply(Option<&'a Found>),
    Awaited,
    Nothing,
}

pub struct Fetched {
    questions: Vec<Question>,
    /// The ticket of each record's last question.
    tickets: Index<u32, true>,
    next_ticket: u32,
}

impl Fetched {
    pub fn new(seed: Seed) -> Self {
        Self { questions: Vec::new(), tickets: Index::new(seed), next_ticket: 0 }
    }

    #[inline]
    pub fn get(&self, hash: Hash, trust: &Trust, now: Stamp) -> Known<'_> {
        match self
            .tickets
            .get(hash.0)
            .and_then(|ticket| self.questions.get(ticket as usize % REMEMBERED))
        {
            Some(Question { reply: Some((found, version)), asked, .. })
                if *version == trust.version(hash) && now < asked + REPLY_LIFE =>
            {
                Known::Reply(found.as_ref())
            }
            Some(Question { reply: None, asked, .. }) if now < asked + QUESTION_LIFE => {
                Known::Awaited
            }
            _ => Known::Nothing,
        }
    }

    /// Gives the ticket that the reply must bring.
    pub fn ask(&mut self, hash: Hash, now: Stamp) -> u32 {
        let ticket = self.next_ticket;
        self.next_ticket = ticket.wrapping_add(1);
        let question = Question { hash, ticket, asked: now, reply: None };
        match self.questions.get_mut(ticket as usize % REMEMBERED) {
            Some(place) => {
                let old = std::mem::replace(place, question);
                self.tickets.remove(old.hash.0, old.ticket);
            }
            None => self.questions.push(question),
        }
        self.tickets.insert(hash.0, ticket);
        ticket
    }

    pub fn take_reply(&mut self, ticket: u32, found: Option<Found>, version: u32) {
        if let Some(question) = self
            .questions
            .get_mut(ticket as usize % REMEMBERED)
            .filter(|question| question.ticket == ticket)
        {
            question.reply = Some((found, version));
        }
    }

    /// This worker has written to the record, so what its owner said before no longer holds.
    #[inline]
    pub fn forget(&mut self, hash: Hash) {
        if let Some(ticket) = self.tickets.get(hash.0) {
            self.tickets.remove(hash.0, ticket);
            self.questions[ticket as usize % REMEMBERED].reply = None;
        }
    }
}
