//! The queues through which one thread receives and sends bursts.

use crate::mbuf::Mbuf;
use crate::{ethdev, linux};

pub(crate) enum Rx {
    Ethdev(ethdev::Queue),
    Interface(linux::Receiver),
}

pub(crate) enum Tx {
    Ethdev(ethdev::Queue),
    Interface(linux::Sender),
}

/// One RX queue of a port.
pub struct RxQueue(pub(crate) Rx);

/// One TX queue of a port.
pub struct TxQueue(pub(crate) Tx);

impl RxQueue {
    /// Appends waiting frames to `frames`, as far as its spare capacity, and returns their number.
    ///
    /// Keep the spare capacity a multiple of 8: vector drivers round it down.
    #[inline]
    pub fn receive(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        self.receive_at_most(frames, usize::MAX)
    }

    /// As [`RxQueue::receive`], but for no more than `limit` frames.
    #[inline]
    pub fn receive_at_most(&mut self, frames: &mut Vec<Mbuf>, limit: usize) -> usize {
        let limit = limit.min(frames.capacity() - frames.len());
        match &mut self.0 {
            Rx::Ethdev(queue) => queue.receive(frames, limit),
            Rx::Interface(queue) => queue.receive(frames, limit),
        }
    }
}

impl TxQueue {
    /// Sends from the front of `frames`, without waiting, and returns how many the port took.
    ///
    /// What a full queue or a lost link refuses stays in `frames`, in order. A frame that the port
    /// can never send is taken, and counted in [`crate::Stats::tx_errors`].
    #[inline]
    pub fn send(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        if frames.is_empty() {
            return 0;
        }
        match &mut self.0 {
            Tx::Ethdev(queue) => queue.send(frames),
            Tx::Interface(queue) => queue.send(frames),
        }
    }
}
