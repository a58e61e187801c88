//! One mapping for a whole table, on huge pages, cut into a plot for each segment.

use super::Line;
use allocator_api2::alloc::{AllocError, Allocator, Layout};
use std::{cell::Cell, io, marker::PhantomData, ptr::NonNull, sync::Arc};

const HUGE_PAGE: usize = 2 << 20;

/// Where a table's memory comes from.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placement {
    /// Use reserved huge pages if there are enough, and transparent ones otherwise.
    pub huge: bool,
    pub numa_node: Option<u32>,
}

pub struct Arena {
    start: NonNull<u8>,
    len: usize,
    mapping: (*mut libc::c_void, usize),
}

// SAFETY: the arena only hands out disjoint plots, and never reads or writes them itself.
unsafe impl Send for Arena {}
// SAFETY: as above.
unsafe impl Sync for Arena {}

impl Arena {
    /// Maps `count` plots of `stride` octets. Pages are taken when first touched.
    pub fn with_plots(
        count: usize,
        stride: usize,
        placement: Placement,
    ) -> io::Result<(Arc<Self>, Vec<Plot>)> {
        let len = count
            .max(1)
            .checked_mul(stride.max(1))
            .and_then(|len| len.checked_next_multiple_of(HUGE_PAGE));
        let arena = Arc::new(Self::map(len.ok_or(io::ErrorKind::OutOfMemory)?, placement)?);
        let plot = |index| Plot {
            arena: arena.clone(),
            offset: index * stride,
            len: stride,
            taken: Cell::new(false),
        };
        let plots = (0..count).map(plot).collect();
        Ok((arena, plots))
    }

    fn map(len: usize, placement: Placement) -> io::Result<Self> {
        let map = |len, flags| {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | flags;
            // SAFETY: a new anonymous mapping overlaps nothing.
            let address = unsafe {
                libc::mmap(
                    std::ptr::null_mut(),
                    len,
                    libc::PROT_READ | libc::PROT_WRITE,
                    flags,
                    -1,
                    0,
                )
            };
            (address != libc::MAP_FAILED).then_some((address, len))
        };
        let reserved =
            placement.huge.then(|| map(len, libc::MAP_HUGETLB | libc::MAP_HUGE_2MB)).flatten();
        let mapping = reserved
            .or_else(|| map(len.saturating_add(HUGE_PAGE), libc::MAP_NORESERVE))
            .ok_or_else(io::Error::last_os_error)?;
        let start = mapping.0.cast::<u8>().map_addr(|address| address.next_multiple_of(HUGE_PAGE));
        let arena =
            Self { start: NonNull::new(start).ok_or(io::ErrorKind::OutOfMemory)?, len, mapping };
        if placement.huge {
            arena.advise(0, len, libc::MADV_HUGEPAGE);
        }
        if let Some(node) = placement.numa_node.filter(|&node| node < 64) {
            const MPOL_PREFERRED: usize = 1;
            // SAFETY: the range is this arena's, and the mask holds the 64 bits that are named.
            unsafe {
                libc::syscall(
                    libc::SYS_mbind,
                    start,
                    len,
                    MPOL_PREFERRED,
                    &(1u64 << node),
                    65usize,
                    0usize,
                )
            };
        }
        Ok(arena)
    }

    /// A hint that changes no content; its failure is harmless.
    fn advise(&self, offset: usize, len: usize, advice: libc::c_int) {
        // SAFETY: the range lies within the mapping.
        unsafe {
            libc::madvise(
                self.address(offset).cast_mut().cast(),
                len.min(self.len - offset),
                advice,
            )
        };
    }

    /// Takes every page now, so that a worker does not wait for one later.
    pub fn populate(&self, go_on: impl Fn() -> bool) {
        for offset in (0..self.len).step_by(HUGE_PAGE).take_while(|_| go_on()) {
            self.advise(offset, HUGE_PAGE, libc::MADV_POPULATE_WRITE);
        }
    }

    pub fn octets(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn line(&self, offset: usize) -> Line<'_> {
        Line(self.address(offset.min(self.len - 1)), PhantomData)
    }

    #[inline]
    pub fn address(&self, offset: usize) -> *const u8 {
        self.start.as_ptr().wrapping_add(offset)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: each plot holds the arena, so none is left.
        unsafe { libc::munmap(self.mapping.0, self.mapping.1) };
    }
}

/// An allocator that has room for one allocation at a time, at a known address.
pub struct Plot {
    arena: Arc<Arena>,
    offset: usize,
    len: usize,
    taken: Cell<bool>,
}

// SAFETY: plots do not overlap, `taken` keeps one from being handed out twice, and the memory
// neither moves nor goes while the plot lives.
unsafe impl Allocator for Plot {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let start = NonNull::new(self.arena.address(self.offset).cast_mut()).ok_or(AllocError)?;
        if layout.size() > self.len
            || start.align_offset(layout.align()) != 0
            || self.taken.replace(true)
        {
            return Err(AllocError);
        }
        Ok(NonNull::slice_from_raw_parts(start, layout.size()))
    }

    unsafe fn deallocate(&self, _: NonNull<u8>, _: Layout) {
        self.taken.set(false);
    }
}
