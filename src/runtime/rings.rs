//! The crossbeam rings between workers.
//!
//! Each worker has one ring to read. A sender may have a few batches with each other worker, which
//! come back empty; so a ring never overflows, and a slow worker holds up nobody else.

use crate::engine::{Batch, Counter, Engine, Frame, Output};
use crossbeam_queue::ArrayQueue;
use std::sync::Arc;

const BATCHES_PER_PAIR: usize = 8;

/// A batch with its sender.
type Parcel<F> = (usize, Box<Batch<F>>);

struct Mesh<F> {
    /// For each receiver.
    inboxes: Box<[ArrayQueue<Parcel<F>>]>,
    /// For each sender and then each receiver, the empty batches.
    empties: Box<[ArrayQueue<Box<Batch<F>>>]>,
}

/// One worker's ends of the rings.
pub struct Rings<F> {
    me: usize,
    mesh: Arc<Mesh<F>>,
    arrived: Vec<Parcel<F>>,
}

impl<F: Frame> Rings<F> {
    pub fn mesh(workers: usize) -> Vec<Self> {
        let empties = || {
            let queue = ArrayQueue::new(BATCHES_PER_PAIR);
            while queue.push(Box::default()).is_ok() {}
            queue
        };
        let inboxes = (0..workers).map(|_| ArrayQueue::new(workers * BATCHES_PER_PAIR)).collect();
        let mesh = Arc::new(Mesh {
            inboxes,
            empties: (0..workers * workers).map(|_| empties()).collect(),
        });
        (0..workers)
            .map(|me| Self {
                me,
                mesh: mesh.clone(),
                arrived: Vec::with_capacity(workers * BATCHES_PER_PAIR),
            })
            .collect()
    }

    fn workers(&self) -> usize {
        self.mesh.inboxes.len()
    }

    pub fn backlog(&self) -> usize {
        self.mesh.inboxes[self.me].len() + self.arrived.len()
    }

    /// Whether every batch that this worker has sent has been taken in.
    pub fn all_returned(&self) -> bool {
        self.mesh.empties[self.me * self.workers()..][..self.workers()]
            .iter()
            .all(ArrayQueue::is_full)
    }

    /// Takes the waiting batches off the ring, before the turn's time is read. True if there were any.
    #[inline]
    pub fn collect(&mut self) -> bool {
        if self.workers() > 1 {
            let inbox = &self.mesh.inboxes[self.me];
            self.arrived.extend(std::iter::from_fn(|| inbox.pop()).take(inbox.capacity()));
        }
        !self.arrived.is_empty()
    }

    #[inline]
    pub fn deliver(&mut self, engine: &mut Engine<F>, out: &mut Output<F>) {
        let workers = self.workers();
        for (sender, mut batch) in self.arrived.drain(..) {
            engine.deliver(sender, &mut batch, out);
            let returned = self.mesh.empties[sender * workers + self.me].push(batch);
            debug_assert!(returned.is_ok(), "a pair has no more batches than its queue holds");
        }
    }

    /// Sends what waits for each worker that has returned a batch. True if nothing is left.
    #[inline]
    pub fn send(&self, engine: &mut Engine<F>) -> bool {
        let mut all_sent = true;
        for worker in (0..self.workers()).filter(|&worker| worker != self.me) {
            if !engine.has_mail_for(worker) {
                continue;
            }
            let Some(mut batch) = self.mesh.empties[self.me * self.workers() + worker].pop() else {
                all_sent = false;
                continue;
            };
            engine.take_mail(worker, &mut batch);
            engine.count(Counter::RingSent, 1);
            let sent = self.mesh.inboxes[worker].push((self.me, batch));
            debug_assert!(sent.is_ok(), "a ring holds every batch that its senders have");
        }
        all_sent
    }
}
