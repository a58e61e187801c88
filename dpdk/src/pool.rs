//! Pools of mbufs.

use crate::config::POOL_CACHE;
use crate::eal::Eal;
use crate::error::{Error, Result, c_string};
use crate::logs::{call, errno_if};
use crate::mbuf::Mbuf;
use capcache_dpdk_sys as sys;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU32, Ordering};

/// A pool of mbufs. It lives until the process ends, so no [`Mbuf`] can outlive it.
#[derive(Clone, Copy, Debug)]
pub struct Pool {
    raw: *mut sys::rte_mempool,
    capacity: u32,
    segment_size: u16,
    /// The NUMA node that it was confined to.
    pub(crate) node: Option<u32>,
}

// SAFETY: the pool's ring takes many producers and consumers, and each cache has one thread.
unsafe impl Send for Pool {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pool {}

impl Pool {
    /// Makes `capacity` mbufs of `segment_size` octets each, on `numa_node` if it has the memory.
    pub fn new(eal: Eal, capacity: u32, segment_size: u16, numa_node: Option<u32>) -> Result<Self> {
        static NUMBER: AtomicU32 = AtomicU32::new(0);
        let name = c_string(&format!("pool{}", NUMBER.fetch_add(1, Ordering::Relaxed)))?;
        let room = (segment_size.checked_add(sys::RTE_PKTMBUF_HEADROOM as u16))
            .filter(|_| segment_size > 0)
            .ok_or_else(|| Error(format!("an mbuf cannot hold {segment_size} octets")))?;
        let mut raw = std::ptr::null_mut();
        let cache = POOL_CACHE.min(capacity / 4);
        let mut create = |socket| {
            call(&format!("make a pool of {capacity} mbufs of {segment_size} octets"), || {
                // SAFETY: the EAL is initialised, and the name is copied.
                raw = unsafe {
                    sys::capcache_pool_create(
                        name.as_ptr(),
                        capacity,
                        cache,
                        room,
                        socket,
                        eal.dma(),
                    )
                };
                errno_if(raw.is_null())
            })
        };
        // Without hugepages, DPDK counts all its memory as node 0's.
        let wanted = numa_node.filter(|_| eal.hugepages());
        let node = wanted.filter(|&node| create(node as i32).is_ok());
        if node.is_none() {
            if let Some(node) = wanted {
                log::warn!("NUMA node {node} lacks free hugepages, so its port uses another's");
            }
            create(-1)?;
        }
        Ok(Self { raw, capacity, segment_size, node })
    }

    pub(crate) fn raw(&self) -> *mut sys::rte_mempool {
        self.raw
    }

    /// The number of mbufs, free or not.
    pub fn capacity(&self) -> usize {
        self.capacity as usize
    }

    /// The octets that one segment holds.
    pub fn segment_size(&self) -> usize {
        self.segment_size.into()
    }

    /// The free mbufs, those in threads' caches included. Exact only while no thread uses the pool.
    pub fn available(&self) -> usize {
        // SAFETY: the pool is never freed.
        unsafe { sys::rte_mempool_avail_count(self.raw) as usize }
    }

    /// The mbufs that are held, by the program or by the rings of a NIC that is not yet closed.
    pub fn in_use(&self) -> usize {
        self.capacity().saturating_sub(self.available())
    }

    /// An empty frame, or `None` if the pool has run out.
    #[inline]
    pub fn alloc(&self) -> Option<Mbuf> {
        let mut mbuf = MaybeUninit::<Mbuf>::uninit();
        // SAFETY: on success DPDK has written one pointer, which is what an `Mbuf` is.
        unsafe {
            (sys::capcache_alloc_bulk(self.raw, mbuf.as_mut_ptr().cast(), 1) == 0)
                .then(|| mbuf.assume_init())
        }
    }

    /// Appends `count` empty frames to `out`. False, with none appended, if the pool has fewer.
    #[inline]
    #[must_use]
    pub fn alloc_bulk(&self, out: &mut Vec<Mbuf>, count: usize) -> bool {
        if count == 0 || count > self.capacity() {
            return count == 0;
        }
        out.reserve(count);
        let spare = out.spare_capacity_mut().as_mut_ptr();
        // SAFETY: there is room for `count` pointers, and on success DPDK has written them all.
        unsafe {
            let done = sys::capcache_alloc_bulk(self.raw, spare.cast(), count as u32) == 0;
            if done {
                out.set_len(out.len() + count);
            }
            done
        }
    }

    /// A copy of `frame`, chained if one segment is too small, or `None` if the pool has run out.
    #[inline]
    pub fn alloc_from(&self, frame: &[u8]) -> Option<Mbuf> {
        let segment = |part: &[u8]| {
            let mut mbuf = self.alloc()?;
            mbuf.set_len(part.len()).then(|| mbuf.data_mut().copy_from_slice(part))?;
            Some(mbuf)
        };
        if frame.len() <= self.segment_size() {
            return segment(frame);
        }
        let mut parts = frame.chunks(self.segment_size());
        u16::try_from(parts.len()).ok()?;
        let last = segment(parts.next_back()?)?;
        parts.try_rfold(last, |rest, part| {
            let mut head = segment(part)?;
            head.chain(rest);
            Some(head)
        })
    }
}
