//! Words that all threads share, zero at first and resident only once they are written.

use super::arena::{Arena, Placement};
use std::sync::{Arc, atomic::AtomicU64};
use std::{alloc::Layout, io, ops::Deref};

pub struct SharedWords {
    arena: Arc<Arena>,
    len: usize,
}

impl SharedWords {
    /// They start at a cache line.
    pub fn new(len: usize, placement: Placement) -> io::Result<Self> {
        let (arena, _) = Arena::with_plots(1, len.saturating_mul(size_of::<u64>()), placement)?;
        Ok(Self { arena, len })
    }

    /// For so few that a failure is one of the heap's.
    pub fn small(len: usize) -> Self {
        Self::new(len, Placement::default())
            .unwrap_or_else(|_| std::alloc::handle_alloc_error(Layout::new::<u64>()))
    }

    /// Takes every page now.
    pub fn populate(&self) {
        self.arena.populate(|| true);
    }
}

impl Deref for SharedWords {
    type Target = [AtomicU64];

    #[inline(always)]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, starts as zeros, holds `len` words, and lives as long as
        // `self`. Its one plot was dropped unused, so nothing else reaches it.
        unsafe { std::slice::from_raw_parts(self.arena.address(0).cast(), self.len) }
    }
}
