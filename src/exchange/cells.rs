//! Reads single values, as people type them and spreadsheets save them.
//!
//! The messages leave the value out, since it may be an IMSI.

use crate::types::Imsi;

const KEEP_AS_TEXT: &str = "format the column as text and fill it again";

/// The value without the padding and the marks that keep a spreadsheet from making it a number.
pub fn bare(cell: &str) -> &str {
    let padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}');
    let cell = cell.trim_matches(padding);
    let formula = cell.strip_prefix("=\"").and_then(|text| text.strip_suffix('"'));
    formula.unwrap_or(cell).trim_matches('\'').trim_matches(padding)
}

fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// Refuses the likes of 1.01E+12, 1,010,000,000,001 and 1010000000001.0.
fn refuse_number(name: &str, text: &str) -> Result<(), String> {
    let numeric = text.chars().all(|c| c.is_ascii_digit() || ".,+eE".contains(c));
    if numeric && text.contains(['.', ',', '+']) {
        return Err(format!("a spreadsheet has made the {name} a number; {KEEP_AS_TEXT}"));
    }
    Ok(())
}

/// Whether the digits look like an IMSI that lost its leading zeros. IMSIs in use have 15 digits,
/// or seldom 14, and no mobile country code starts with 1 (ITU-T E.212).
pub fn has_lost_zeros(digits: &str) -> bool {
    !digits.starts_with('0') && digits.len() < if digits.starts_with('1') { 15 } else { 14 }
}

pub fn imsi(text: &str) -> Result<Imsi, String> {
    refuse_number("IMSI", text)?;
    let prefixed = strip_prefix(text, "imsi-");
    let imsi = prefixed.unwrap_or(text).parse::<Imsi>().map_err(|error| error.to_string())?;
    if prefixed.is_none() && has_lost_zeros(text) {
        return Err(format!(
            "the IMSI has only {} digits, as if a spreadsheet had dropped its leading zeros; \
             {KEEP_AS_TEXT}, or write imsi- before an IMSI that is this short",
            text.len()
        ));
    }
    Ok(imsi)
}

/// An IMEISV or IMEI, in the form of `Record::device`: with f for each digit that is not known.
pub fn imeisv(text: &str) -> Result<u64, String> {
    const SOFTWARE_VERSION: u64 = 0xff;
    refuse_number("IMEISV", text)?;
    let text = strip_prefix(text, "imeisv-").or(strip_prefix(text, "imei-")).unwrap_or(text);
    let digits = text.replace(['-', ' ', '/'], "");
    let valid = (14..=16).contains(&digits.len()) && digits.bytes().all(|c| c.is_ascii_hexdigit());
    let device = u64::from_str_radix(&format!("{digits:f<16}"), 16).ok().filter(|_| valid);
    let device =
        device.ok_or("an IMEISV has 16 digits, with f for a masked one, and an IMEI 14 or 15")?;
    // TS 23.003 6.2.1: an IMEI's 15th digit is a check digit, and no part of a software version.
    Ok(if device & 0xf == 0xf { device | SOFTWARE_VERSION } else { device })
}

/// The text that [`imeisv`] reads.
pub fn imeisv_text(device: u64) -> String {
    let mut text = format!("{device:016x}");
    text.truncate(text.trim_end_matches('f').len().max(14));
    text
}

/// Hex in either case. Groups of whole octets may start with 0x, and have spaces, colons, commas or
/// hyphens between them.
pub fn hex_octets(text: &str) -> Result<Vec<u8>, String> {
    if let Ok(octets) = hex::decode(text.strip_prefix("0x").unwrap_or(text)) {
        return Ok(octets);
    }
    if text.contains(['.', '+']) {
        refuse_number("hex", text)?;
    }
    let mut octets = Vec::new();
    for group in text.split(|c: char| c.is_whitespace() || ":,-".contains(c)) {
        let digits = strip_prefix(group, "0x").unwrap_or(group);
        if let Some(other) = digits.chars().find(|c| !c.is_ascii_hexdigit()) {
            return Err(format!("{other:?} is not a hexadecimal digit"));
        }
        octets.extend(hex::decode(digits).map_err(|_| "the hex has an odd number of digits")?);
    }
    Ok(octets)
}

pub fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "1" => Ok(true),
        "false" | "no" | "0" => Ok(false),
        _ => Err("unconfirmed must be true or false".into()),
    }
}
