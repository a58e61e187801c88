//! The package's only `unsafe` code: mappings, and instructions that the compiler cannot prove present.

#![allow(unsafe_code)]

mod arena;
mod crc32c;
pub mod mapped;
mod wide;
mod words;
mod zeroed;

pub use arena::{Arena, Placement, Plot};
pub use crc32c::{CrcOfRun, crc32c_update, sctp_checksum};
pub use wide::{Stencil, VECTOR, Wide, widest};
pub use words::SharedWords;
pub use zeroed::ZeroedBlocks;

use std::{marker::PhantomData, sync::Arc};

const LINE: usize = 64;

/// A place in memory that may be read, for [`Line::load`].
#[derive(Clone, Copy)]
pub struct Line<'a>(*const u8, PhantomData<&'a u8>);

impl<'a> Line<'a> {
    #[inline(always)]
    pub fn of<T>(value: &'a T) -> Self {
        const { assert!(size_of::<T>() > 0) };
        Self(std::ptr::from_ref(value).cast(), PhantomData)
    }

    /// The lines of a value's first and last octets.
    #[inline(always)]
    pub fn ends<T>(value: &'a T) -> [Self; 2] {
        let first = Self::of(value);
        [first, Self(first.0.wrapping_add(size_of::<T>() - 1), PhantomData)]
    }

    /// The lines of the counts of a shared value, and of the value's last octet.
    #[inline(always)]
    pub fn shared<T>(value: &'a Arc<T>) -> [Self; 2] {
        let [first, last] = Self::ends::<T>(value);
        // An `Arc` keeps its counts just before the value, padded to the value's alignment.
        [Self(first.0.wrapping_sub(1), PhantomData), last]
    }

    /// Each line of a slice.
    #[inline(always)]
    pub fn each<T>(values: &'a [T]) -> impl Iterator<Item = Self> {
        let (start, len) = (values.as_ptr().cast::<u8>(), size_of_val(values));
        let count = if len == 0 { 0 } else { (start.addr() % LINE + len).div_ceil(LINE) };
        (0..count)
            .map(move |line| Self(start.wrapping_add((line * LINE).min(len - 1)), PhantomData))
    }

    /// Asks for the line without waiting for it. The processor may ignore this.
    #[inline(always)]
    pub fn hint(self) {
        hint(self.0);
    }

    /// Brings the line into the cache. This is a real load whose result is not used, which the
    /// processor cannot drop.
    #[inline(always)]
    pub fn load(self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: the octet is mapped for as long as `'a`, and its value goes nowhere.
        unsafe {
            std::arch::asm!("movzx {0:e}, byte ptr [{1}]", lateout(reg) _, in(reg) self.0, options(nostack, preserves_flags, readonly));
        }
    }
}

/// As [`Line::hint`], for an address that need not be mapped.
#[inline(always)]
pub fn hint<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
}

/// Starts to take the first `count` free places of a vector from the core that last read them.
#[inline(always)]
pub fn claim_room<T>(vector: &mut Vec<T>, count: usize) {
    let room = vector.spare_capacity_mut();
    #[cfg(target_arch = "x86_64")]
    for line in Line::each(&room[..count.min(room.len())]) {
        // SAFETY: a prefetch never faults, and a processor with SSE4.2 at worst ignores this one.
        unsafe {
            std::arch::asm!("prefetchw [{}]", in(reg) line.0.addr(), options(nostack, nomem, preserves_flags));
        }
    }
}

/// Confines the calling thread, and the threads that it starts, to `cores`.
pub fn confine_thread(cores: &[usize]) -> std::io::Result<()> {
    // SAFETY: a `cpu_set_t` is plain bits; `CPU_SET` stays within it, and the call only reads it.
    let status = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        for &core in cores.iter().filter(|&&core| core < libc::CPU_SETSIZE as usize) {
            libc::CPU_SET(core, &mut set);
        }
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    if status == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
}

/// Leaves the calling thread about a tenth of a core that another thread wants, for good.
pub fn lower_thread_priority() {
    // SAFETY: the call takes no pointer. On Linux it concerns this thread alone.
    unsafe { libc::nice(10) };
}

/// Keeps the process on small pages. One that ends soon would spend its time zeroing huge ones.
pub fn forgo_huge_pages() {
    let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
    // SAFETY: the call takes only integers, and changes no mapping's contents.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused) };
}
