//! Why a capture cannot be read.

use std::io;

/// Why a capture, or the rest of one, cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("not a pcap or pcapng capture: {0}")]
    Format(&'static str),
    #[error("damaged at octet {offset}, after frame {after}: {cause}")]
    Damaged {
        /// Where the bad record starts, counted after decompression.
        offset: u64,
        after: u64,
        cause: Damage,
    },
}

/// What is wrong with a record.
#[derive(Debug, thiserror::Error)]
pub enum Damage {
    #[error("the file ends in the middle of a record")]
    CutShort,
    #[error("a record claims a length of {0} octets")]
    Length(u32),
    #[error("a packet names interface {0}, which its section does not describe")]
    Interface(u32),
    #[error("{0}")]
    Malformed(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Says what a file that is not a capture seems to be, and what to do with it.
pub(super) fn describe(start: &[u8]) -> &'static str {
    match start {
        [] => "it is empty",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "it is compressed with zstd; pipe it through zstdcat",
        [0xfd, b'7', b'z', b'X', ..] => "it is compressed with xz; pipe it through xzcat",
        [0x04, 0x22, 0x4d, 0x18, ..] => "it is compressed with LZ4; pipe it through lz4cat",
        [b'B', b'Z', b'h', ..] => "it is compressed with bzip2; pipe it through bzcat",
        [b'P', b'K', 3, 4, ..] => "it is a ZIP archive; unpack it first",
        _ if start.starts_with(b"version https://git-lfs") => {
            "it is a Git LFS pointer; fetch the file with git lfs pull"
        }
        _ => "if Wireshark opens it, convert it with editcap -F pcapng",
    }
}
