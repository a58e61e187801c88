//! Capture files: a streaming reader that yields Ethernet frames, and a classic pcap writer.
//!
//! The format is told from the content. Frames keep the numbers that Wireshark gives them.
//! [`Capture`] reads one file. [`Merge`] makes of several what one link carried: in order of time,
//! each frame once, with SCTP headers that can be believed.

mod carrier;
mod census;
mod copies;
mod error;
mod exported;
mod file;
mod input;
mod link;
mod link_type;
mod merge;
mod pcap;
mod pcapng;
mod record;
mod renumber;
mod signalling;
mod survey;
#[cfg(test)]
mod tests;
mod writer;

pub use census::Census;
pub use error::{Damage, Error};
pub use file::{Capture, Frame, Tally, is_standard_stream};
pub use link_type::LinkType;
pub use merge::{FileError, Merge, Merged, Sequence};
pub use writer::Writer;
