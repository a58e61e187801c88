//! The package's only `unsafe` code: mappings, and instructions that the compiler cannot prove present.

#![allow(unsafe_code)]

mod arena;
mod crc32c;
mod line;
pub mod mapped;
mod sparse;
mod thread;
mod vectors;
mod wide;
mod words;
mod zeroed;

pub use arena::{Arena, Placement, Plot};
pub use crc32c::{CrcInstruction, CrcOfRun, crc32c_update, sctp_checksum};
pub use line::{LINE, Line, claim_room, hint};
pub use sparse::Sparse;
pub use thread::{confine_thread, forgo_huge_pages, lower_thread_priority};
pub use vectors::{concatenate, move_front};
pub use wide::{Stencil, VECTOR, Wide, apart, opaque, widest};
pub use words::SharedWords;
pub use zeroed::ZeroedBlocks;
