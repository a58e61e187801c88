//! Turns a text file, as an editor or a spreadsheet saved it, into a stream of UTF-8.

use flate2::read::MultiGzDecoder;
use std::io::{self, BufRead, BufReader, Cursor, Read};

const BUFFER: usize = 64 << 10;

pub type Text<'a> = BufReader<Box<dyn Read + 'a>>;

/// Reads up to `count` octets, and gives them with a stream that still starts with them.
pub fn peek<'a>(
    mut source: impl Read + 'a,
    count: usize,
) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    source.by_ref().take(count as u64).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

/// Undoes gzip, UTF-16 and UTF-32, and drops a byte-order mark.
pub fn open<'a>(source: impl Read + 'a) -> io::Result<Text<'a>> {
    let (mut start, mut source) = peek(source, 4)?;
    if start.starts_with(b"\x1f\x8b") {
        (start, source) = peek(MultiGzDecoder::new(source), 4)?;
    }
    let (width, big_endian) = match start[..] {
        [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] => {
            return Err(invalid("it is a workbook or an archive, not text; save it as CSV"));
        }
        [0xff, 0xfe, 0, 0] | [_, 0, 0, 0] => (4, false),
        [0, 0, ..] => (4, true),
        [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, ..] => (2, true),
        _ => (1, false),
    };
    if width > 1 {
        let source = BufReader::with_capacity(BUFFER, source);
        without_mark(Wide { source, width, big_endian, ready: Cursor::default() })
    } else {
        without_mark(source)
    }
}

fn without_mark<'a>(utf8: impl Read + 'a) -> io::Result<Text<'a>> {
    const MARK: &[u8] = "\u{feff}".as_bytes();
    let (start, mut utf8) = peek(utf8, MARK.len())?;
    if start == MARK {
        utf8.read_exact(&mut [0; MARK.len()])?;
    }
    Ok(BufReader::with_capacity(BUFFER, utf8))
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// UTF-16 or UTF-32, read as UTF-8.
struct Wide<R> {
    source: R,
    width: usize,
    big_endian: bool,
    ready: Cursor<Vec<u8>>,
}

impl<R: BufRead> Wide<R> {
    fn unit(&mut self) -> io::Result<Option<u32>> {
        if self.source.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let unit = &mut [0; 4][..self.width];
        self.source.read_exact(unit).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => invalid("it ends in the middle of a character"),
            _ => error,
        })?;
        if !self.big_endian {
            unit.reverse();
        }
        Ok(Some(unit.iter().fold(0, |value, octet| value << 8 | u32::from(*octet))))
    }
}

impl<R: BufRead> Read for Wide<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.ready.fill_buf()?.is_empty() {
            let mut text = String::new();
            while text.len() < BUFFER
                && let Some(unit) = self.unit()?
            {
                // No value that is imported can hold a character that needs a surrogate pair.
                text.push(char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER));
            }
            self.ready = Cursor::new(text.into_bytes());
        }
        self.ready.read(out)
    }
}
