//! Text files as editors save them: UTF-8 or UTF-16, with or without a byte-order mark.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const LONGEST_FILE: u64 = 4 << 20;

/// Reads a configuration or a file that it names. A wrong path may be that of a huge or endless one.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut octets = Vec::new();
    File::open(path)?.take(LONGEST_FILE + 1).read_to_end(&mut octets)?;
    if octets.len() as u64 > LONGEST_FILE {
        return Err(io::Error::other("the file is longer than 4 MiB"));
    }
    Ok(octets)
}

/// The text of a file. Octets that are not UTF-8 are read as Latin-1, as old editors write comments.
pub fn decode(octets: &[u8]) -> Result<String, &'static str> {
    let text = match octets {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("the file is UTF-32; save it as UTF-8");
        }
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(octets, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(octets, u16::from_be_bytes)?,
        _ if octets.contains(&0) => return Err("the file is not text"),
        _ => String::from_utf8(octets.to_vec())
            .unwrap_or_else(|_| octets.iter().copied().map(char::from).collect()),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(octets: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, &'static str> {
    let (pairs, rest) = octets.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| rest.is_empty()).ok_or("the file is damaged UTF-16; save it as UTF-8")
}
