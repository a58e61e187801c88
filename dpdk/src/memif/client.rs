//! A memif client that works on the shared rings themselves.
//!
//! A load generator on DPDK's driver copies each frame through an mbuf, as its server does, and so
//! can never be the faster of the two. This one needs no EAL and no mbuf.

use super::{arguments::Arguments, control::Control};
use crate::error::{Error, Result};
use crate::spec::PortSpec;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};
use std::{fs::File, io, ptr, slice};

const COOKIE: u32 = 0x03e3_1f20;
const NO_INTERRUPTS: u16 = 1;
const CONTINUES: u16 = 1;
/// The most slots read from a ring at once, so that the caller can refill the server in between.
const BURST: u16 = 64;
/// How many slots ahead buffers are prefetched.
const AHEAD: u16 = 16;

#[repr(C)]
struct Header {
    cookie: u32,
    flags: AtomicU16,
    head: AtomicU16,
    _line: [u8; 56],
    tail: AtomicU16,
    _rest: [u8; 62],
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Descriptor {
    flags: u16,
    region: u16,
    length: u32,
    offset: u32,
    metadata: u32,
}

/// A header, its descriptors and their buffers, all within the client's mapping.
///
/// The order keeps `next` away from `slots`: one load of both would wait for every earlier store.
#[repr(C)]
struct Ring {
    header: *mut Header,
    buffers: *mut u8,
    slots: u16,
    buffer_size: usize,
    /// The next slot to fill or to read.
    next: u16,
    _apart: [u16; 3],
    /// Sending: the last head published.
    published: u16,
    /// The server's tail when it was last read.
    tail: u16,
}

impl Ring {
    fn header(&self) -> &Header {
        // SAFETY: the mapping outlives the ring, and the server changes only the atomic fields.
        unsafe { &*self.header }
    }

    #[inline(always)]
    fn descriptor(&self, slot: u16) -> *mut Descriptor {
        self.header
            .wrapping_add(1)
            .cast::<Descriptor>()
            .wrapping_add((slot & (self.slots - 1)).into())
    }

    #[inline(always)]
    fn buffer(&self, slot: u16) -> *mut u8 {
        self.buffers.wrapping_add(usize::from(slot & (self.slots - 1)) * self.buffer_size)
    }

    /// Starts to load the first two cache lines of a buffer.
    #[inline(always)]
    fn prefetch(&self, slot: u16) {
        #[cfg(target_arch = "x86_64")]
        for line in [0, 64] {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: every x86-64 processor has SSE, and a prefetch never faults.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(self.buffer(slot).wrapping_add(line).cast()) }
        }
    }
}

/// Starts to take a cache line from the server's core, so that a later store does not wait for it.
#[inline(always)]
fn claim<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and a processor with SSE4.2 at worst ignores this one.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address.addr(), options(nostack, nomem, preserves_flags));
    }
}

/// A connected client, with one ring each way for each queue.
pub struct MemifClient {
    sending: Vec<Ring>,
    receiving: Vec<Ring>,
    /// The start of a frame that spans buffers.
    partial: Vec<u8>,
    memory: (*mut u8, usize),
    control: Control,
}

impl MemifClient {
    /// Whether `spec` names a memif client.
    pub fn suits(spec: &PortSpec) -> bool {
        arguments(spec).is_some()
    }

    /// Connects as `spec` says, and waits up to `patience` for the server to appear.
    pub fn connect(spec: &PortSpec, queues: u16, patience: Duration) -> Result<Self> {
        let arguments =
            arguments(spec).ok_or_else(|| Error(format!("{spec} is not a memif client")))?;
        let number = |key, default, range: std::ops::RangeInclusive<u32>| {
            let value = arguments.get(key).map_or(Some(default), |text| text.parse().ok());
            value.filter(|value| range.contains(value)).ok_or_else(|| {
                Error(format!("{spec}: {key} is from {} to {}", range.start(), range.end()))
            })
        };
        let id = number("id", 0, 0..=u32::MAX)?;
        let (log2_slots, buffer_size) =
            (number("rsize", 10, 2..=14)?, number("bsize", 2048, 128..=65_535)?);
        let start = Instant::now();
        loop {
            let attempt = Control::open(&arguments, id, patience).and_then(|control| {
                Self::share(control, queues, log2_slots as u8, buffer_size as usize)
            });
            match attempt {
                Ok(client) => return Ok(client),
                // A server that is starting has no socket yet, and then no interface.
                Err(_) if start.elapsed() < patience => {
                    std::thread::sleep(Duration::from_millis(5))
                }
                Err(error) => {
                    return Err(Error(format!(
                        "cannot connect to {}: {error}",
                        arguments.socket()
                    )));
                }
            }
        }
    }

    fn share(
        control: Control,
        queues: u16,
        log2_slots: u8,
        buffer_size: usize,
    ) -> io::Result<Self> {
        let slots = 1_u16 << log2_slots;
        let rings = 2 * usize::from(queues);
        let ring_size = size_of::<Header>() + usize::from(slots) * size_of::<Descriptor>();
        let buffers_size = usize::from(slots) * buffer_size;
        let size = rings * (ring_size + buffers_size);
        u32::try_from(size).map_err(|_| io::Error::other("the rings need more than 4 GiB"))?;
        // SAFETY: the name is terminated.
        let file = File::from(owned(unsafe {
            libc::memfd_create(c"memif".as_ptr(), libc::MFD_ALLOW_SEALING | libc::MFD_CLOEXEC)
        })?);
        file.set_len(size as u64)?;
        // SAFETY: makes a new mapping of the whole file, which the seal keeps from shrinking.
        let base = unsafe {
            libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, libc::F_SEAL_SHRINK);
            let (access, how) =
                (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_POPULATE);
            libc::mmap(ptr::null_mut(), size, access, how, file.as_raw_fd(), 0)
        };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let base = base.cast::<u8>();
        let mut client = Self {
            sending: Vec::new(),
            receiving: Vec::new(),
            partial: Vec::new(),
            memory: (base, size),
            control,
        };
        client.control.add_region(file.as_fd(), size)?;
        for index in 0..rings {
            let (offset, buffers) = (index * ring_size, rings * ring_size + index * buffers_size);
            let (header, first) = (base.wrapping_add(offset).cast(), base.wrapping_add(buffers));
            let ring = Ring {
                header,
                buffers: first,
                slots,
                buffer_size,
                next: 0,
                _apart: [0; 3],
                published: 0,
                tail: 0,
            };
            // SAFETY: the header and descriptors are in the mapping, and the server has not seen them.
            unsafe {
                (*ring.header).cookie = COOKIE;
                for slot in 0..slots {
                    let (length, offset) =
                        (buffer_size as u32, (buffers + usize::from(slot) * buffer_size) as u32);
                    ring.descriptor(slot).write(Descriptor {
                        flags: 0,
                        region: 0,
                        length,
                        offset,
                        metadata: 0,
                    });
                }
            }
            ring.header().flags.store(NO_INTERRUPTS, Ordering::Relaxed);
            let to_server = index < queues.into();
            let list = if to_server { &mut client.sending } else { &mut client.receiving };
            // SAFETY: takes no pointer.
            let event = owned(unsafe { libc::eventfd(0, libc::EFD_NONBLOCK | libc::EFD_CLOEXEC) })?;
            client.control.add_ring(
                to_server,
                list.len() as u16,
                offset as u32,
                log2_slots,
                event.as_fd(),
            )?;
            list.push(ring);
        }
        client.control.connect()?;
        for ring in &client.receiving {
            ring.header().head.store(slots, Ordering::Release);
        }
        Ok(client)
    }

    /// The frames that a ring holds.
    pub fn slots(&self) -> usize {
        self.sending.first().map_or(0, |ring| ring.slots.into())
    }

    /// Puts a frame in a ring, for [`MemifClient::flush`]. False if it is full or the frame too long.
    #[inline(always)]
    #[must_use]
    pub fn push(&mut self, queue: usize, frame: &[u8]) -> bool {
        let ring = &mut self.sending[queue];
        if ring.next.wrapping_sub(ring.tail) >= ring.slots {
            ring.tail = ring.header().tail.load(Ordering::Acquire);
        }
        if ring.next.wrapping_sub(ring.tail) >= ring.slots || frame.len() > ring.buffer_size {
            return false;
        }
        let ahead = ring.next.wrapping_add(AHEAD);
        for line in (0..frame.len().min(256)).step_by(64) {
            claim(ring.buffer(ahead).wrapping_add(line));
        }
        claim(ring.descriptor(ahead));
        // SAFETY: the server is done with this slot, and the frame fits its buffer.
        unsafe {
            ptr::copy_nonoverlapping(frame.as_ptr(), ring.buffer(ring.next), frame.len());
            (*ring.descriptor(ring.next)).length = frame.len() as u32;
        }
        ring.next = ring.next.wrapping_add(1);
        true
    }

    /// Shows the server what was pushed. The server must poll, as DPDK's does.
    #[inline]
    pub fn flush(&mut self) {
        for ring in self.sending.iter_mut().filter(|ring| ring.published != ring.next) {
            ring.published = ring.next;
            ring.header().head.store(ring.next, Ordering::Release);
        }
    }

    /// The slots that the last [`MemifClient::receive`] saw filled, and left for the next.
    pub fn unread(&self) -> usize {
        self.receiving.iter().map(|ring| usize::from(ring.tail.wrapping_sub(ring.next))).sum()
    }

    /// Calls `each` with a burst of frames from every ring, and returns their number.
    #[inline(always)]
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        let mut total = 0;
        for ring in &mut self.receiving {
            ring.tail = ring.header().tail.load(Ordering::Acquire);
            let count = ring.tail.wrapping_sub(ring.next).min(ring.slots.min(BURST));
            if count == 0 {
                continue;
            }
            for ahead in (0..count).step_by(4) {
                claim(ring.descriptor(ring.next.wrapping_add(ahead)));
            }
            (0..count.min(AHEAD)).for_each(|ahead| ring.prefetch(ring.next.wrapping_add(ahead)));
            for left in (0..count).rev() {
                if left >= AHEAD {
                    ring.prefetch(ring.next.wrapping_add(AHEAD));
                }
                // SAFETY: the slot is ours until the head passes it, and the length is kept within it.
                let (descriptor, part) = unsafe {
                    let descriptor = &mut *ring.descriptor(ring.next);
                    let length = ring.buffer_size.min(descriptor.length as usize);
                    (descriptor, slice::from_raw_parts(ring.buffer(ring.next), length))
                };
                let continues = descriptor.flags & CONTINUES != 0;
                if continues || !self.partial.is_empty() {
                    self.partial.extend_from_slice(part);
                }
                if !continues {
                    each(if self.partial.is_empty() { part } else { &self.partial });
                    self.partial.clear();
                    total += 1;
                }
                (descriptor.flags, descriptor.length) = (0, ring.buffer_size as u32);
                ring.next = ring.next.wrapping_add(1);
            }
            ring.header().head.store(ring.next.wrapping_add(ring.slots), Ordering::Release);
        }
        total
    }
}

impl Drop for MemifClient {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `share` made, and the rings go with it.
        unsafe { libc::munmap(self.memory.0.cast(), self.memory.1) };
    }
}

fn arguments(spec: &PortSpec) -> Option<Arguments> {
    let PortSpec::Vdev(text) = spec else {
        return None;
    };
    Arguments::parse(text).ok()?.filter(Arguments::is_client)
}

/// Takes over the descriptor that a system call has just returned.
fn owned(fd: libc::c_int) -> io::Result<OwnedFd> {
    // SAFETY: a new descriptor has no other owner.
    (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd) }).ok_or_else(io::Error::last_os_error)
}
