//! Cache lines, and the instructions that bring them near.

use std::{marker::PhantomData, sync::Arc};

pub const LINE: usize = 64;

/// A place in memory that may be read, for [`Line::load`].
#[derive(Clone, Copy)]
pub struct Line<'a>(pub(super) *const u8, pub(super) PhantomData<&'a u8>);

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
