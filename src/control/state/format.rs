//! The headers and blocks of state files. docs/formats.md describes them. Version 2 only adds optional fields to version 1.

use crate::types::Stamp;
use std::io::{self, Read};

pub const VERSION: u32 = 2;
const MAGIC: &[u8; 8] = b"capcache";
const WORDS: usize = 10;
pub const HEADER_LEN: usize = 16 + 8 * WORDS + 4;
const BLOCK_HEADER_LEN: usize = 28;

/// The first octet of each record in a block.
pub mod tag {
    pub const RESET: u8 = 1;
    pub const CAPABILITY: u8 = 2;
    pub const PUT: u8 = 3;
    pub const REMOVE: u8 = 4;
    pub const FORGET: u8 = 5;
}

/// Why a file cannot be read on.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("it is cut short")]
    Short,
    #[error("a checksum is wrong")]
    Checksum,
    #[error("it is not a state file of this name")]
    Foreign,
    #[error("it has format version {0}, and this release reads up to version {VERSION}")]
    Newer(u32),
    #[error("a record has {0}")]
    Record(&'static str),
    #[error("{0}")]
    Io(#[from] io::Error),
}

/// Little-endian numbers off the front of a slice.
pub struct Octets<'a>(pub &'a [u8]);

impl<'a> Octets<'a> {
    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8], Fault> {
        self.0.split_off(..len).ok_or(Fault::Short)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        self.take(N)?.try_into().map_err(|_| Fault::Short)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, Fault> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16, Fault> {
        self.array().map(u16::from_le_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32, Fault> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Result<u64, Fault> {
        self.array().map(u64::from_le_bytes)
    }
}

/// What a file is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Status = 1,
    Snapshot = 2,
    Journal = 3,
    Rings = 4,
}

/// A header of `words`, and zeros after them.
pub fn header(role: Role, words: &[u64]) -> Vec<u8> {
    let mut out = MAGIC.to_vec();
    out.extend(VERSION.to_le_bytes());
    out.extend((role as u32).to_le_bytes());
    out.extend(words.iter().flat_map(|word| word.to_le_bytes()));
    out.resize(HEADER_LEN - 4, 0);
    out.extend(crc32c::crc32c(&out).to_le_bytes());
    out
}

pub fn read_header(source: impl Read, role: Role) -> Result<[u64; WORDS], Fault> {
    let mut all = Vec::with_capacity(HEADER_LEN);
    source.take(HEADER_LEN as u64).read_to_end(&mut all)?;
    let mut octets = Octets(&all);
    if octets.take(MAGIC.len())? != MAGIC {
        return Err(Fault::Foreign);
    }
    // A later version may lay out, and check, all that follows differently.
    let version = octets.u32()?;
    if version > VERSION {
        return Err(Fault::Newer(version));
    }
    let found = octets.u32()?;
    let mut words = [0; WORDS];
    for word in &mut words {
        *word = octets.u64()?;
    }
    if octets.u32()? != crc32c::crc32c(&all[..HEADER_LEN - 4]) {
        return Err(Fault::Checksum);
    }
    (found == role as u32).then_some(words).ok_or(Fault::Foreign)
}

/// A journal file, and how much of it the disk has confirmed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub journal: u64,
    pub len: u64,
}

/// The file `status`. It lies within one sector, so that it is overwritten whole or not at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The random number of the process whose rings hold what the journal lacks; 0 after a clean stop.
    pub run: u64,
    /// The first 64 bits of that process's boot id.
    pub boot: u64,
    /// The wall clock when the workers were last known to run.
    pub seen: Stamp,
    pub newest: Stamp,
    /// Records older than this may have changed unseen, unless the snapshot covers it.
    pub doubt: Stamp,
    /// The number of the snapshot; 0 if none was taken.
    pub snapshot: u64,
    pub synced: Mark,
}

impl Status {
    pub fn to_octets(self) -> Vec<u8> {
        let Mark { journal, len } = self.synced;
        let (run, boot, snapshot) = (self.run, self.boot, self.snapshot);
        let (seen, newest, doubt) = (self.seen, self.newest, self.doubt);
        let words = [run, boot, seen, newest, doubt, snapshot, journal, len];
        header(Role::Status, &words)
    }

    pub fn read(source: impl Read) -> Result<Self, Fault> {
        let [run, boot, seen, newest, doubt, snapshot, journal, len, ..] =
            read_header(source, Role::Status)?;
        Ok(Self { run, boot, seen, newest, doubt, snapshot, synced: Mark { journal, len } })
    }
}

/// The header of a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// It is followed by the journals of this number and above.
    pub number: u64,
    pub len: u64,
    /// The [`Status::doubt`] that its records' own flags account for.
    pub covers: Stamp,
}

impl Snapshot {
    pub fn to_octets(self) -> Vec<u8> {
        header(Role::Snapshot, &[self.number, self.len, self.covers])
    }

    pub fn read(source: impl Read) -> Result<Self, Fault> {
        let [number, len, covers, ..] = read_header(source, Role::Snapshot)?;
        Ok(Self { number, len, covers })
    }
}

/// The header of a journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JournalHeader {
    pub number: u64,
    /// [`Status::synced`] when the file was made, so that a loss in an earlier file shows.
    pub previous: Mark,
}

impl JournalHeader {
    pub fn to_octets(self) -> Vec<u8> {
        let Mark { journal, len } = self.previous;
        header(Role::Journal, &[self.number, journal, len])
    }

    pub fn read(source: impl Read) -> Result<Self, Fault> {
        let [number, journal, len, ..] = read_header(source, Role::Journal)?;
        Ok(Self { number, previous: Mark { journal, len } })
    }
}

/// Where a block's records belong: in the stream that one worker of one process wrote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub run: u64,
    pub worker: u32,
    /// The octets of the stream before this block.
    pub position: u64,
}

/// The file's number goes in, so that a block of a deleted file never passes for one of this file.
fn block_checksum(file: u64, header: &[u8], records: &[u8]) -> u32 {
    let parts = [&file.to_le_bytes()[..], header, records];
    parts.into_iter().fold(0, crc32c::crc32c_append)
}

/// Appends a block of the records that `fill` appends, for the file of this number.
pub fn write_block(out: &mut Vec<u8>, file: u64, place: Place, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([0; 8]);
    out.extend(place.run.to_le_bytes());
    out.extend(place.worker.to_le_bytes());
    out.extend(place.position.to_le_bytes());
    fill(out);
    let (header, records) = out[start..].split_at_mut(BLOCK_HEADER_LEN);
    header[4..8].copy_from_slice(&(records.len() as u32).to_le_bytes());
    let checksum = block_checksum(file, &header[4..], records);
    header[..4].copy_from_slice(&checksum.to_le_bytes());
}

/// The blocks that follow a file's header.
pub struct Blocks<R> {
    source: R,
    file: u64,
    buffer: Vec<u8>,
    /// Where the block that was last asked for starts.
    pub offset: u64,
}

impl<R: Read> Blocks<R> {
    pub fn new(source: R, file: u64) -> Self {
        Self { source, file, buffer: Vec::new(), offset: HEADER_LEN as u64 }
    }

    pub fn next(&mut self) -> Result<Option<(Place, &[u8])>, Fault> {
        self.offset += self.buffer.len() as u64;
        self.buffer.clear();
        if self.read(BLOCK_HEADER_LEN)? == 0 {
            return Ok(None);
        }
        let mut header = Octets(&self.buffer);
        let (checksum, len) = (header.u32()?, header.u32()? as usize);
        let place = Place { run: header.u64()?, worker: header.u32()?, position: header.u64()? };
        if self.read(len)? < len {
            return Err(Fault::Short);
        }
        let (header, records) = self.buffer.split_at(BLOCK_HEADER_LEN);
        if checksum != block_checksum(self.file, &header[4..], records) {
            return Err(Fault::Checksum);
        }
        Ok(Some((place, records)))
    }

    /// The buffer grows with what is there, not with what a damaged length claims.
    fn read(&mut self, len: usize) -> io::Result<usize> {
        let mut source = self.source.by_ref().take(len as u64);
        source.read_to_end(&mut self.buffer)
    }
}
