//! What the file formats have in common.

use super::link_type::LinkType;
use std::ops::Range;

/// What a file format's next step gave.
pub(super) enum Step {
    Packet(Packet),
    /// A record that has a frame number but is not a packet.
    Numbered,
    /// A block that describes the capture.
    Metadata,
    End,
}

pub(super) struct Packet {
    pub link: LinkType,
    /// Nanoseconds since the Unix epoch.
    pub time: u64,
    /// Where the packet lies in the input's buffer.
    pub place: Range<usize>,
    pub wire_length: u32,
}
