//! Capabilities as people paste them: hex in any dress, hex dumps, wrapped lines and base64.

use super::cells::{bare, hex_octets};
use super::hex_dump::Dump;
use crate::decode;
use crate::types::Kind;
use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;

const CUT_SHORT: &str = "the paste is cut short, as Wireshark and logs shorten long values; \
    in Wireshark, right-click the field and choose Copy, as a Hex Stream";

/// What is wrong with a paste, and on which of its lines, from 0.
#[derive(Debug, PartialEq, Eq)]
pub struct PasteError {
    pub line: usize,
    pub cause: String,
}

/// The one capability in a cell of a table.
pub fn one(kind: Kind, cell: &str) -> Result<Vec<u8>, String> {
    if let Ok(octets) = hex::decode(cell.strip_prefix("0x").unwrap_or(cell)) {
        return Ok(octets);
    }
    let cell = console::strip_ansi_codes(cell);
    let lines: Vec<_> = cell.lines().collect();
    let found = match dumps(&lines).map_err(|error| error.cause)? {
        Some(dumps) => dumps,
        None => {
            let pieces = pieces(&lines).map_err(|error| error.cause)?;
            vec![octets(kind, &pieces)?]
        }
    };
    let [octets] = found.try_into().map_err(|_| "the cell holds several hex dumps")?;
    Ok(octets)
}

/// The capabilities in a text: each dump, each line, or each run of wrapped lines.
pub fn all(kind: Kind, text: &str) -> Result<Vec<Vec<u8>>, PasteError> {
    // Logs come in colour.
    let text = console::strip_ansi_codes(text);
    let lines = &text.lines().collect::<Vec<_>>();
    if let Some(dumps) = dumps(lines)? {
        return Ok(dumps);
    }
    let (pieces, mut found) = (pieces(lines)?, Vec::new());
    // Mail may put an empty line after each line, and then those part nothing.
    let is_double_spaced = pieces.windows(2).all(|pair| pair[1].line > pair[0].line + 1);
    let mut rest = &pieces[..];
    while let [first, ..] = rest {
        let stands_alone = octets(kind, &rest[..1]).is_ok_and(|octets| decodes(kind, &octets));
        let run;
        (run, rest) =
            rest.split_at(if stands_alone { 1 } else { wrapped_run(rest, is_double_spaced) });
        if run.len() > 1 && is_one_value(kind, run) {
            found.push(octets(kind, run).map_err(|cause| PasteError { line: first.line, cause })?);
            continue;
        }
        for piece in run {
            let octets = octets(kind, std::slice::from_ref(piece));
            found.push(octets.map_err(|cause| PasteError { line: piece.line, cause })?);
        }
    }
    found.retain(|octets| !octets.is_empty());
    Ok(found)
}

/// The capability of a line that is plain hex and whole, whatever may follow it.
pub fn whole_line(kind: Kind, line: &str) -> Option<Vec<u8>> {
    hex::decode(line.trim()).ok().filter(|octets| decodes(kind, octets))
}

fn decodes(kind: Kind, octets: &[u8]) -> bool {
    decode::describe_paste(kind, octets).error.is_none()
}

/// The dumps among the lines, if there are any. The other lines are then a log's own.
fn dumps(lines: &[&str]) -> Result<Option<Vec<Vec<u8>>>, PasteError> {
    let mut dumps: Vec<Dump> = Vec::new();
    let mut stray_hex = None;
    for (line, text) in lines.iter().enumerate() {
        let (text, at) = (bare(text), |cause| PasteError { line, cause });
        if dumps.last_mut().map_or(Ok(false), |dump| dump.extend(text)).map_err(at)? {
            continue;
        }
        match Dump::start(text).map_err(at)? {
            Some(dump) => dumps.push(dump),
            None if ["...", "…"].contains(&text) => return Err(at(CUT_SHORT.into())),
            None if hex_octets(text).is_ok_and(|octets| !octets.is_empty()) => {
                stray_hex = stray_hex.or(Some(line))
            }
            None => {}
        }
    }
    match stray_hex {
        _ if dumps.is_empty() => Ok(None),
        Some(line) => {
            Err(PasteError { line, cause: "this line of the hex dump has no offset".into() })
        }
        None => Ok(Some(dumps.into_iter().map(|dump| dump.octets).collect())),
    }
}

/// A line's value, without its label and quotes.
struct Piece {
    line: usize,
    text: String,
    has_label: bool,
}

fn pieces(lines: &[&str]) -> Result<Vec<Piece>, PasteError> {
    let mut pieces = Vec::new();
    for (line, text) in lines.iter().enumerate() {
        let text = bare(text);
        let (value, has_label) = without_label(text);
        let value =
            value.trim_matches(|c: char| c.is_whitespace() || "\"'`“”‘’<>()[]{},;\\".contains(c));
        if value.ends_with('…')
            || value.ends_with("...")
            || text.contains("[truncated]")
            || text.contains("[…]")
        {
            return Err(PasteError { line, cause: CUT_SHORT.into() });
        }
        if !value.is_empty() && !text.starts_with(['#']) && !text.starts_with("/*") {
            // An escaped string has lost its first backslash with the quotes.
            let escaped = value.strip_prefix('x').filter(|_| text.contains("\\x"));
            pieces.push(Piece {
                line,
                text: escaped.unwrap_or(value).replace("\\x", " "),
                has_label,
            });
        }
    }
    Ok(pieces)
}

/// The value in the likes of `name: value`, `"name": "value",`, `<name>value</name>`, `name 'value'H`
/// and `name = b'value'`, and whether it had a name.
fn without_label(line: &str) -> (&str, bool) {
    let line = line.split_once(" /* ").map_or(line, |(code, _)| code);
    let line =
        line.rsplit_once("</").map_or(line, |(element, _)| element).trim_end_matches([',', ' ']);
    if let Some(quoted) = line.strip_suffix("'H") {
        return quoted
            .rsplit_once('\'')
            .map_or((quoted, false), |(label, value)| (value, !label.is_empty()));
    }
    let unpadded = line.trim_end_matches(['=', '"', '\'']);
    let ends = [": ", ":\t", "\":", "=", ">", "] ", " '"]
        .into_iter()
        .filter_map(|mark| Some(unpadded.rfind(mark)? + mark.len()));
    let opens = line.ends_with(':').then_some(line.len());
    let is_label = |&end: &usize| {
        line[..end].contains(|c: char| c.is_alphabetic() && !c.is_ascii_hexdigit() && c != 'x')
    };
    let end = ends.chain(opens).max().filter(is_label);
    let value = line[end.unwrap_or(0)..].trim_start();
    (value.strip_prefix("b'").unwrap_or(value), end.is_some())
}

/// How many of the first pieces could be one wrapped value: lines of one width, and a shorter one.
fn wrapped_run(pieces: &[Piece], is_double_spaced: bool) -> usize {
    let follows = |pair: &[Piece]| {
        !pair[1].has_label && (is_double_spaced || pair[1].line == pair[0].line + 1)
    };
    // A label takes some of the first line's width.
    let full = usize::from(pieces[0].has_label);
    let width = pieces.get(full).map_or(0, |piece| piece.text.len());
    let goes_on = |(place, pair): &(usize, &[Piece])| {
        follows(pair)
            && (*place < full || pair[0].text.len() == width)
            && pair[1].text.len() <= width
    };
    1 + pieces.windows(2).enumerate().take_while(goes_on).count()
}

/// Whether lines that have the shape of a wrapped value are one, and not a list of bad ones.
fn is_one_value(kind: Kind, run: &[Piece]) -> bool {
    const WIDEST_WRAP: usize = 256;
    let alone = |piece: &Piece| octets(kind, std::slice::from_ref(piece));
    if run.iter().any(|piece| alone(piece).is_err()) {
        return octets(kind, run).is_ok() || run.iter().all(|piece| is_base64(&piece.text));
    }
    let Ok(joined) = octets(kind, run) else { return false };
    let is_ragged = run.len() > 2
        && run[1].text.len() <= WIDEST_WRAP
        && run[run.len() - 1].text.len() < run[1].text.len();
    let none_decodes =
        || run.iter().all(|piece| alone(piece).is_ok_and(|octets| !decodes(kind, &octets)));
    // A decoder stops at what it needs, so the last line must be shown to belong.
    let last = alone(&run[run.len() - 1]).map_or(0, |octets| octets.len());
    let needs_last = || !decodes(kind, &joined[..joined.len().saturating_sub(last.min(2))]);
    if decodes(kind, &joined) { is_ragged || needs_last() } else { is_ragged && none_decodes() }
}

/// Whether the text has too many letters beyond f to be mistyped hex.
fn is_base64(text: &str) -> bool {
    let is_symbol = |c: char| c.is_ascii_alphanumeric() || "+/-_=".contains(c);
    let beyond_hex = text.chars().filter(|c| !c.is_ascii_hexdigit() && *c != '-').count();
    text.len() >= 8 && text.chars().all(is_symbol) && beyond_hex * 5 >= text.len()
}

fn octets(kind: Kind, pieces: &[Piece]) -> Result<Vec<u8>, String> {
    let join =
        |between| pieces.iter().map(|piece| &piece.text[..]).collect::<Vec<_>>().join(between);
    // A line may end between groups, or within an octet.
    let (apart, joined) = (join(" "), join(""));
    let cause = match hex_octets(&apart).or_else(|cause| hex_octets(&joined).map_err(|_| cause)) {
        Ok(octets) => return Ok(octets),
        Err(cause) => cause,
    };
    if !is_base64(&joined) {
        return Err(cause);
    }
    // Any word is base64 of something, so it is believed only if it decodes.
    let standard = joined.trim_end_matches('=').replace('-', "+").replace('_', "/");
    let octets =
        BASE64_STANDARD_NO_PAD.decode(standard).ok().filter(|octets| decodes(kind, octets));
    octets.ok_or_else(|| format!("it is not hex, nor the base64 of a whole {kind} capability"))
}
