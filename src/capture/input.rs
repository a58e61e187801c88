//! A read buffer that lends whole records, and the byte order of their fields.

use super::error::Damage;
use flate2::read::MultiGzDecoder;
use std::io::{self, Cursor, ErrorKind, Read};
use std::ops::Range;

/// Large enough to make reads rare, and small enough to stay in the processor's cache.
const BUFFER: usize = 64 * 1024;

pub(super) struct Input {
    source: Box<dyn Read>,
    buffer: Vec<u8>,
    unread: Range<usize>,
    offset: u64,
}

impl Input {
    pub fn new(source: Box<dyn Read>) -> Self {
        Self { source, buffer: vec![0; BUFFER], unread: 0..0, offset: 0 }
    }

    /// Reads what is left as gzip.
    pub fn gunzip(self) -> Self {
        let buffered = Cursor::new(self.buffer[self.unread].to_vec());
        Self::new(Box::new(MultiGzDecoder::new(buffered.chain(self.source))))
    }

    /// Shows the unread octets: at least `count`, unless the stream ends first.
    #[inline]
    pub fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        if self.unread.len() < count {
            self.fill(count)?;
        }
        Ok(&self.buffer[self.unread.clone()])
    }

    /// Shows exactly `count` octets.
    #[inline]
    pub fn need(&mut self, count: usize) -> Result<&[u8], Damage> {
        self.peek(count)?.get(..count).ok_or(Damage::CutShort)
    }

    /// Consumes `count` octets, and says where they lie until the next peek.
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<Range<usize>, Damage> {
        self.need(count)?;
        let start = self.unread.start;
        self.skip(count);
        Ok(start..self.unread.start)
    }

    /// Consumes octets that are in the buffer.
    #[inline]
    pub fn skip(&mut self, count: usize) {
        self.unread.start += count;
        self.offset += count as u64;
    }

    #[inline]
    pub fn at(&self, place: Range<usize>) -> &[u8] {
        &self.buffer[place]
    }

    /// The octets that are in the buffer and not yet consumed.
    #[inline]
    pub fn buffered(&self) -> &[u8] {
        &self.buffer[self.unread.clone()]
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn is_drained(&self) -> bool {
        self.unread.is_empty()
    }

    #[cold]
    fn fill(&mut self, count: usize) -> io::Result<()> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        if self.buffer.len() < count {
            self.buffer.resize(count, 0);
        }
        while self.unread.end < count {
            match self.source.read(&mut self.buffer[self.unread.end..]) {
                Ok(0) => break,
                Ok(read) => self.unread.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// The byte order of the machine that wrote a file.
#[derive(Clone, Copy, Default)]
pub(super) enum Order {
    #[default]
    Little,
    Big,
}

impl Order {
    /// The field of `N` octets at `at`, least significant octet first.
    #[inline]
    fn field<const N: usize>(self, octets: &[u8], at: usize) -> Result<[u8; N], Damage> {
        let field = octets.get(at..).and_then(<[u8]>::first_chunk::<N>);
        let mut field = *field.ok_or(Damage::Malformed("a block is too short for its type"))?;
        if let Self::Big = self {
            field.reverse();
        }
        Ok(field)
    }

    #[inline]
    pub fn u16(self, octets: &[u8], at: usize) -> Result<u16, Damage> {
        self.field(octets, at).map(u16::from_le_bytes)
    }

    #[inline]
    pub fn u32(self, octets: &[u8], at: usize) -> Result<u32, Damage> {
        self.field(octets, at).map(u32::from_le_bytes)
    }

    pub fn i64(self, octets: &[u8], at: usize) -> Result<i64, Damage> {
        self.field(octets, at).map(i64::from_le_bytes)
    }
}
