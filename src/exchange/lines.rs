//! Numbered lines of bounded length, and the cells of CSV (RFC 4180).
//!
//! The csv crate would take the rest of a file for one cell after a quote that is never closed,
//! without a word or a bound, and does not count lines that end in CR.

use super::text::{self, Text};
use std::io::{self, BufRead, Read};

/// A row with every kind at its largest, as spaced hex, is under 5 MiB.
const LONGEST_ROW: usize = 8 << 20;
/// As many as a spreadsheet has. Cells beyond them are joined to the last.
const MOST_CELLS: usize = 16_384;

pub struct Lines<'a> {
    text: Text<'a>,
    after_cr: bool,
    /// The number of the line last read, from 1.
    pub number: u64,
}

impl<'a> Lines<'a> {
    /// Reads any Unicode encoding, plain or under gzip.
    pub fn open(source: impl Read + 'a) -> io::Result<Self> {
        Ok(Self { text: text::open(source)?, after_cr: false, number: 0 })
    }

    /// The next line, whether LF, CRLF or CR ends it. Octets that are not UTF-8 are replaced.
    pub fn read(&mut self) -> io::Result<Option<String>> {
        if std::mem::take(&mut self.after_cr) && self.text.fill_buf()?.starts_with(b"\n") {
            self.text.consume(1);
        }
        if self.text.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        let mut line = Vec::new();
        loop {
            let buffer = self.text.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let (done, taken) = (end.is_some() || buffer.is_empty(), end.unwrap_or(buffer.len()));
            line.extend_from_slice(&buffer[..taken]);
            self.after_cr = buffer.get(taken) == Some(&b'\r');
            self.text.consume(taken + usize::from(end.is_some()));
            if line.len() > LONGEST_ROW {
                return Err(io::Error::other("the line is longer than 8 MiB"));
            }
            if done {
                let lossy = |error: std::string::FromUtf8Error| {
                    String::from_utf8_lossy(error.as_bytes()).into()
                };
                return Ok(Some(String::from_utf8(line).unwrap_or_else(lossy)));
            }
        }
    }

    /// The cells of the row that starts with `line`. A quoted cell may go on over further lines.
    pub fn row(&mut self, line: &str, delimiter: char) -> io::Result<Vec<String>> {
        let mut row = Row::default();
        let mut length = line.len();
        row.feed(line, delimiter);
        while row.quoted {
            let line = self.read()?.filter(|_| length <= LONGEST_ROW);
            let line = line.ok_or_else(|| io::Error::other("a quote is never closed"))?;
            length += line.len() + 1;
            row.cell.push('\n');
            row.feed(&line, delimiter);
        }
        Ok(row.cells)
    }
}

/// The cells that are complete within one line.
pub fn split(line: &str, delimiter: char) -> Vec<String> {
    let mut row = Row::default();
    row.feed(line, delimiter);
    row.cells
}

#[derive(Default)]
struct Row {
    cells: Vec<String>,
    cell: String,
    quoted: bool,
}

impl Row {
    fn feed(&mut self, mut rest: &str, delimiter: char) {
        loop {
            if !self.quoted
                && let Some(inside) = rest.trim_start_matches(' ').strip_prefix('"')
            {
                (self.quoted, rest) = (true, inside);
            }
            while self.quoted {
                let Some((inside, after)) = rest.split_once('"') else {
                    return self.cell.push_str(rest);
                };
                self.cell.push_str(inside);
                self.quoted = after.starts_with('"');
                rest = if self.quoted {
                    self.cell.push('"');
                    &after[1..]
                } else {
                    after
                };
            }
            let split = rest.split_once(delimiter).filter(|_| self.cells.len() < MOST_CELLS);
            self.cell.push_str(split.map_or(rest, |(cell, _)| cell));
            self.cells.push(std::mem::take(&mut self.cell));
            let Some((_, after)) = split else { return };
            rest = after;
        }
    }
}
