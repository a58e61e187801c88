//! Numbers as a reader wants them.

/// 1,234,567.
pub fn number(value: u64) -> String {
    let digits = value.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// 1 setup, 2 setups, 3 enquiries.
pub fn count(value: u64, noun: &str) -> String {
    match noun.strip_suffix('y') {
        _ if value == 1 => format!("1 {noun}"),
        Some(stem) => format!("{} {stem}ies", number(value)),
        None => format!("{} {noun}s", number(value)),
    }
}

/// It is 0% only for none, and 100% only for all.
pub fn percent(part: u64, whole: u64) -> String {
    match (100.0 * part as f64 / whole.max(1) as f64).round() {
        0.0 if part > 0 => "<1%".into(),
        100.0 if part < whole => ">99%".into(),
        share => format!("{share}%"),
    }
}

/// In powers of 1,000.
pub fn octets(value: u64) -> String {
    let unit =
        [(1e9, "GB"), (1e6, "MB"), (1e3, "KB")].into_iter().find(|(size, _)| value as f64 >= *size);
    unit.map_or(count(value, "octet"), |(size, unit)| format!("{:.1} {unit}", value as f64 / size))
}

pub fn duration(milliseconds: f64) -> String {
    match milliseconds {
        ..10.0 => format!("{milliseconds:.1} ms"),
        ..1e3 => format!("{milliseconds:.0} ms"),
        ..120e3 => format!("{:.1} s", milliseconds / 1e3),
        ..7200e3 => format!("{:.0} min", milliseconds / 60e3),
        _ => format!("{:.1} h", milliseconds / 3600e3),
    }
}

/// a, b and c.
pub fn list(items: &[String]) -> String {
    match items {
        [most @ .., last] if !most.is_empty() => format!("{} and {last}", most.join(", ")),
        _ => items.concat(),
    }
}
