//! Rings of octets in a shared mapping, which outlive the process that wrote them.

use memmap2::{MmapOptions, MmapRaw};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};

/// What precedes the first ring, and each ring's octets.
pub const PAGE: usize = 4096;
/// The words that each ring has for its users' own purposes.
pub const NOTES: usize = 8;

#[repr(C, align(128))]
struct Line<T>(T);

/// The first page of a ring. Both positions count the octets that have ever passed.
#[repr(C)]
struct Header {
    head: Line<AtomicU64>,
    tail: Line<AtomicU64>,
    notes: Line<[AtomicU64; NOTES]>,
}

/// How many rings a mapping holds, and the octets of each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub rings: usize,
    pub size: usize,
}

impl Shape {
    fn len(self) -> io::Result<usize> {
        (self.size.checked_add(PAGE))
            .filter(|_| self.size > 0 && self.size.is_multiple_of(PAGE))
            .and_then(|each| each.checked_mul(self.rings)?.checked_add(PAGE))
            .ok_or_else(|| io::ErrorKind::InvalidData.into())
    }
}

#[derive(Clone)]
struct Ring {
    map: Arc<MmapRaw>,
    offset: usize,
    size: usize,
}

impl Ring {
    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: `split` puts a whole, aligned page at `offset`, any bits are a valid `Header`, and
        // it is only used atomically.
        unsafe { &*self.map.as_ptr().add(self.offset).cast() }
    }

    #[inline]
    fn octets(&self) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(self.offset + PAGE)
    }
}

/// The writing end of a ring.
pub struct Producer {
    ring: Ring,
    head: u64,
    at: usize,
    room: usize,
}

impl Producer {
    #[inline]
    pub fn size(&self) -> usize {
        self.ring.size
    }

    #[inline]
    pub fn notes(&self) -> &[AtomicU64; NOTES] {
        &self.ring.header().notes.0
    }

    #[inline]
    pub fn has_room(&mut self, len: usize) -> bool {
        if len > self.room {
            let used = (self.head).wrapping_sub(self.ring.header().tail.0.load(Acquire));
            self.room = self.ring.size.saturating_sub(used as usize);
        }
        len <= self.room
    }

    /// Adds all of `octets`, or nothing where [`Self::has_room`] says no.
    #[inline]
    pub fn push(&mut self, octets: &[u8]) {
        if !self.has_room(octets.len()) {
            return;
        }
        let (first, rest) = octets.split_at(octets.len().min(self.ring.size - self.at));
        let start = self.ring.octets();
        // SAFETY: `first` ends at the ring's end at the latest, and `rest` is shorter than the ring.
        // Both lie in the room that the consumer has released.
        unsafe { start.add(self.at).copy_from(first.as_ptr(), first.len()) };
        self.at += first.len();
        if self.at == self.ring.size {
            // SAFETY: as above.
            unsafe { start.copy_from(rest.as_ptr(), rest.len()) };
            self.at = rest.len();
        }
        self.head += octets.len() as u64;
        self.room -= octets.len();
    }

    /// Shows what was pushed to the consumer, in this process or the next.
    #[inline]
    pub fn publish(&mut self) {
        self.ring.header().head.0.store(self.head, Release);
    }
}

/// The reading end of a ring.
pub struct Consumer {
    ring: Ring,
    peeked: usize,
}

impl Consumer {
    pub fn size(&self) -> usize {
        self.ring.size
    }

    pub fn notes(&self) -> &[AtomicU64; NOTES] {
        &self.ring.header().notes.0
    }

    /// How many octets have been released.
    pub fn position(&self) -> u64 {
        self.ring.header().tail.0.load(Relaxed)
    }

    /// How many octets wait. It is above the size only in a damaged file.
    pub fn waiting(&self) -> usize {
        let head = self.ring.header().head.0.load(Acquire);
        head.wrapping_sub(self.position()) as usize
    }

    /// Appends the waiting octets to `out`, and leaves them in the ring.
    pub fn peek(&mut self, out: &mut Vec<u8>) {
        self.peeked = self.waiting().min(self.ring.size);
        let at = self.position() as usize % self.ring.size;
        let first = self.peeked.min(self.ring.size - at);
        for (from, len) in [(at, first), (0, self.peeked - first)] {
            // SAFETY: the range is inside the ring, and the producer leaves it alone until `release`.
            let octets = unsafe { std::slice::from_raw_parts(self.ring.octets().add(from), len) };
            out.extend_from_slice(octets);
        }
    }

    /// Gives the room of the last [`Self::peek`] back to the producer.
    pub fn release(&mut self) {
        let peeked = std::mem::take(&mut self.peeked) as u64;
        self.ring.header().tail.0.fetch_add(peeked, Release);
    }
}

fn split(map: MmapRaw, Shape { rings, size }: Shape) -> impl Iterator<Item = Consumer> {
    let map = Arc::new(map);
    (0..rings).map(move |index| Consumer {
        ring: Ring { map: map.clone(), offset: PAGE + index * (PAGE + size), size },
        peeked: 0,
    })
}

/// Makes empty rings behind the first page of a new file that the caller has locked, or without
/// one in private memory. Every page is allocated now, so that no write faults or meets SIGBUS.
pub fn create(file: Option<&File>, shape: Shape) -> io::Result<Vec<(Producer, Consumer)>> {
    let len = shape.len()?;
    let mut options = MmapOptions::new();
    options.len(len).populate();
    let map = match file {
        None => options.map_anon()?.into(),
        Some(file) => {
            // SAFETY: the call takes only numbers.
            match unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, len as libc::off_t) } {
                0 => options.map_raw(file)?,
                code => return Err(io::Error::from_raw_os_error(code)),
            }
        }
    };
    let ends = |consumer: Consumer| {
        let producer = Producer { ring: consumer.ring.clone(), head: 0, at: 0, room: 0 };
        (producer, consumer)
    };
    Ok(split(map, shape).map(ends).collect())
}

/// The rings that an ended process left in a file, which the caller has locked.
pub fn reopen(file: &File, shape: Shape) -> io::Result<Vec<Consumer>> {
    let len = shape.len()?;
    if file.metadata()?.len() != len as u64 {
        return Err(io::ErrorKind::InvalidData.into());
    }
    Ok(split(MmapOptions::new().len(len).map_raw(file)?, shape).collect())
}

/// The user who owns the files that this process makes.
pub fn effective_user() -> u32 {
    // SAFETY: the call takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHAPE: Shape = Shape { rings: 2, size: PAGE };

    #[test]
    fn octets_cross_threads_in_order_around_the_end() {
        let (mut producer, mut consumer) = create(None, SHAPE).unwrap().remove(1);
        let mut random = fastrand::Rng::with_seed(1);
        let sent: Vec<u8> = (0..100_000).map(|_| random.u8(..)).collect();
        let mut received = Vec::new();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for piece in sent.chunks(1000) {
                    while !producer.has_room(piece.len()) {
                        std::thread::yield_now();
                    }
                    producer.push(piece);
                    producer.publish();
                }
            });
            while received.len() < sent.len() {
                consumer.peek(&mut received);
                consumer.release();
                std::thread::yield_now();
            }
        });
        assert!(received == sent);
    }

    #[test]
    fn only_what_was_published_and_not_released_is_found_again() {
        let file = tempfile::tempfile().unwrap();
        let (mut producer, mut consumer) = create(Some(&file), SHAPE).unwrap().remove(1);
        producer.push(b"released");
        producer.publish();
        consumer.peek(&mut Vec::new());
        producer.push(b"published");
        producer.push(&[0; PAGE]);
        producer.publish();
        consumer.release();
        producer.push(b"pushed");
        drop((producer, consumer));

        let mut found = Vec::new();
        let mut rings = reopen(&file, SHAPE).unwrap();
        rings[1].peek(&mut found);
        assert_eq!((&found[..], rings[0].waiting()), (&b"published"[..], 0));
        assert!(reopen(&file, Shape { rings: 3, ..SHAPE }).is_err());
    }
}
