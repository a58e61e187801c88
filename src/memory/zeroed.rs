//! Octets of one owner, zero at first and resident only once they are written.

use super::arena::{Arena, Placement};
use std::ops::{Deref, DerefMut};
use std::{io, sync::Arc};

/// Blocks of `N` octets. The first starts at a cache line.
pub struct ZeroedBlocks<const N: usize> {
    arena: Arc<Arena>,
    /// The arena's, without the step through the `Arc`.
    start: *mut [u8; N],
    len: usize,
}

// SAFETY: the pointer is to memory that this value alone reaches.
unsafe impl<const N: usize> Send for ZeroedBlocks<N> {}

impl<const N: usize> ZeroedBlocks<N> {
    pub fn new(len: usize, placement: Placement) -> io::Result<Self> {
        let (arena, _) = Arena::with_plots(1, len.saturating_mul(N), placement)?;
        Ok(Self { start: arena.address(0).cast_mut().cast(), arena, len })
    }

    /// The size of the mapping.
    pub fn octets(&self) -> usize {
        self.arena.octets()
    }
}

impl<const N: usize> Deref for ZeroedBlocks<N> {
    type Target = [[u8; N]];

    #[inline(always)]
    fn deref(&self) -> &[[u8; N]] {
        // SAFETY: the mapping starts as zeros, holds `len` blocks and lives as long as `self`. Its one
        // plot was dropped unused, so nothing else reaches it.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }
}

impl<const N: usize> DerefMut for ZeroedBlocks<N> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [[u8; N]] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.len) }
    }
}
