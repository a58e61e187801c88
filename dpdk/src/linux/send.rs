//! Sends bursts through the interface's qdisc, so that tc and tcpdump see them.

use super::channel::Channel;
use crate::mbuf::Mbuf;
use std::io;
use std::sync::{Arc, atomic::Ordering::Relaxed};

const BATCH: usize = 64;
/// The most segments that one message may have.
const SEGMENTS: usize = libc::UIO_MAXIOV as usize;

pub(crate) struct Sender {
    channel: Arc<Channel>,
    messages: Vec<libc::mmsghdr>,
    segments: Vec<libc::iovec>,
}

// SAFETY: the pointers in the two vectors are used only within one call of `send_batch`.
unsafe impl Send for Sender {}

impl Sender {
    pub(super) fn new(channel: Arc<Channel>) -> Self {
        Self {
            channel,
            messages: Vec::with_capacity(BATCH),
            segments: Vec::with_capacity(SEGMENTS),
        }
    }

    pub(crate) fn send(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let mut taken = 0;
        while taken < frames.len() {
            let result = self.send_batch(&frames[taken..]);
            let counters = &self.channel.counters;
            match result {
                Ok(sent) if sent > 0 => {
                    let octets: usize = frames[taken..taken + sent].iter().map(Mbuf::len).sum();
                    counters.tx_frames.fetch_add(sent as u64, Relaxed);
                    counters.tx_octets.fetch_add(octets as u64, Relaxed);
                    taken += sent;
                }
                Err(error)
                    if matches!(
                        error.raw_os_error(),
                        Some(libc::EAGAIN | libc::EINTR | libc::ENETDOWN)
                    ) =>
                {
                    break;
                }
                // The first frame is too long or too short, or the qdisc dropped it.
                _ => {
                    counters.tx_errors.fetch_add(1, Relaxed);
                    taken += 1;
                }
            }
        }
        frames.drain(..taken);
        taken
    }

    fn send_batch(&mut self, frames: &[Mbuf]) -> io::Result<usize> {
        self.messages.clear();
        self.segments.clear();
        for frame in frames.iter().take(BATCH) {
            let (first, count) = (self.segments.len(), frame.segments().count());
            // Growing the vector would move what earlier messages point at.
            if first + count > SEGMENTS {
                break;
            }
            self.segments.extend(frame.segments().map(|data| libc::iovec {
                iov_base: data.as_ptr().cast_mut().cast(),
                iov_len: data.len(),
            }));
            // SAFETY: zeros are a message with no address and no control data.
            let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
            message.msg_hdr.msg_iov = self.segments.as_mut_ptr().wrapping_add(first);
            message.msg_hdr.msg_iovlen = count;
            self.messages.push(message);
        }
        let (messages, count) = (self.messages.as_mut_ptr(), self.messages.len() as u32);
        // SAFETY: each message points into `segments`, and each segment into a frame.
        let sent = unsafe { libc::sendmmsg(self.channel.tx.fd(), messages, count, 0) };
        usize::try_from(sent).map_err(|_| io::Error::last_os_error())
    }
}
