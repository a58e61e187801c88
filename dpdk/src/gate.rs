//! Keeps bursts out of a memif's shared memory while the driver unmaps it.
//!
//! When a peer leaves, DPDK's memif driver marks the link down and unmaps the rings on the
//! interrupt thread, without waiting for a burst that is under way: the worker would crash. The
//! driver has no hook there, so the shim wraps `munmap`, and on that thread it waits here first.

use crate::error::lock;
use capcache_dpdk_sys as sys;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, compiler_fence, fence};
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::Duration;

/// Rises whenever a connection may have ended.
static EPOCH: AtomicU64 = AtomicU64::new(1);
static GATES: Mutex<Vec<Weak<Busy>>> = Mutex::new(Vec::new());

/// Whether the kernel will run a fence on every thread of this process when one of them asks.
static HAS_MEMBARRIER: LazyLock<bool> =
    LazyLock::new(|| membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED));

fn membarrier(command: libc::c_int) -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

#[repr(align(128))]
struct Busy(AtomicBool);

/// One queue's way into the rings.
pub(crate) struct Gate {
    busy: Arc<Busy>,
    /// The epoch in which the queue was last found connected.
    connected_in: u64,
    /// Without `membarrier`, each burst pays for a fence of its own.
    fences: bool,
}

impl Gate {
    pub(crate) fn new() -> Self {
        let busy = Arc::new(Busy(AtomicBool::new(false)));
        let mut gates = lock(&GATES);
        gates.retain(|gate| gate.strong_count() > 0);
        gates.push(Arc::downgrade(&busy));
        Self { busy, connected_in: 0, fences: !*HAS_MEMBARRIER }
    }

    /// Runs `burst` if the queue is connected, and otherwise returns 0.
    #[inline(always)]
    pub(crate) fn pass(
        &mut self,
        connected: impl FnOnce() -> bool,
        burst: impl FnOnce() -> u16,
    ) -> u16 {
        self.busy.0.store(true, Ordering::Relaxed);
        if self.fences {
            fence(Ordering::SeqCst)
        } else {
            compiler_fence(Ordering::SeqCst)
        }
        let epoch = EPOCH.load(Ordering::Acquire);
        let mut count = 0;
        if self.connected_in == epoch || connected() {
            self.connected_in = epoch;
            count = burst();
        }
        self.busy.0.store(false, Ordering::Release);
        count
    }
}

/// Makes the calling thread, which is DPDK's interrupt thread, wait before it unmaps anything.
pub(crate) fn guard_this_thread() {
    // SAFETY: the hook lives for ever.
    unsafe { sys::capcache_before_munmap(Some(wait_for_bursts)) }
}

extern "C" fn wait_for_bursts() {
    const PAUSE: Duration = Duration::from_micros(50);
    EPOCH.fetch_add(1, Ordering::SeqCst);
    // After the fence, a burst has either shown its flag or will read the new epoch.
    fence(Ordering::SeqCst);
    if *HAS_MEMBARRIER {
        // Once registered, it fails only for want of memory.
        while !membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) {
            std::thread::sleep(PAUSE);
        }
    }
    let gates = lock(&GATES);
    for gate in gates.iter().filter_map(Weak::upgrade) {
        while gate.0.load(Ordering::Acquire) {
            std::thread::sleep(PAUSE);
        }
    }
}
