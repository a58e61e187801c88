//! Errors that name the file, the line, the key and the fix.

use std::{fmt::Display, ops::Range, path::Path};
use toml::de::{DeTable, DeValue};

/// A value that is well-formed but cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{key}: {cause}; {fix}")]
pub struct Problem {
    key: String,
    cause: String,
    fix: String,
}

impl Problem {
    /// `key` is dotted, as in `dpdk.cores`.
    pub fn new(key: &str, cause: impl Display, fix: impl Display) -> Self {
        Self { key: key.to_owned(), cause: cause.to_string(), fix: fix.to_string() }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    pub(super) fn unreadable(path: &Path, cause: impl Display) -> Self {
        Self(format!("{}: cannot read the configuration: {cause}", path.display()))
    }

    pub(super) fn value(path: &Path, text: &str, problem: &Problem) -> Self {
        let keys = keys(text);
        let table = problem.key.split('.').next().unwrap_or_default();
        let at = [problem.key.as_str(), table]
            .into_iter()
            .find_map(|wanted| keys.iter().find(|(key, _)| key == wanted));
        Self::at(path, text, at.map_or(0, |(_, span)| span.start), problem)
    }

    pub(super) fn syntax(path: &Path, text: &str, error: &toml::de::Error) -> Self {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(line_number(text, offset) - 1).unwrap_or_default();
        let within = keys(text).into_iter().rfind(|(_, span)| span.contains(&offset));
        let key = within.map_or_else(
            || line.split('=').next().unwrap_or_default().trim().to_owned(),
            |(key, _)| key,
        );
        let bare = line
            .split_once('=')
            .is_some_and(|(_, value)| !value.trim_start().starts_with(['"', '\'', '[', '{']));
        let plain = line.split('#').next().is_some_and(str::is_ascii);
        if bare && plain && line.parse::<toml::Table>().is_err() {
            let fix = "put text in double quotes; write numbers like 10_000, and switches as true or false";
            return Self::at(
                path,
                text,
                offset,
                &Problem::new(&key, "the value cannot be read", fix),
            );
        }
        let (cause, fix) = explain(error.message(), line);
        Self::at(path, text, offset, &Problem { key, cause, fix })
    }

    fn at(path: &Path, text: &str, offset: usize, Problem { key, cause, fix }: &Problem) -> Self {
        Self(format!("{}:{}: {key}: {cause}; {fix}", path.display(), line_number(text, offset)))
    }
}

fn line_number(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&c| c == b'\n').count() + 1
}

/// Each dotted key that can be read, with the span from its name to the end of its value.
fn keys(text: &str) -> Vec<(String, Range<usize>)> {
    fn walk(table: &DeTable<'_>, prefix: &str, out: &mut Vec<(String, Range<usize>)>) {
        for (key, value) in table {
            let name = format!("{prefix}{}", key.get_ref());
            out.push((name.clone(), key.span().start..value.span().end.max(key.span().end)));
            let inner: Vec<_> = match value.get_ref() {
                DeValue::Array(items) => items.iter().map(|item| item.get_ref()).collect(),
                other => vec![other],
            };
            for table in inner.into_iter().filter_map(DeValue::as_table) {
                walk(table, &format!("{name}."), out);
            }
        }
    }
    let mut out = Vec::new();
    walk(DeTable::parse_recoverable(text).0.get_ref(), "", &mut out);
    out
}

/// The parser's message as a cause and a fix.
fn explain(message: &str, line: &str) -> (String, String) {
    let message =
        message.trim().replace('\n', ", ").replace("field", "key").replace("variant", "value");
    if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
        return ("the line has curly quotes".into(), "use straight ones (\")".into());
    }
    if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
        return (
            "the line has a non-breaking or invisible space".into(),
            "type it again with plain spaces".into(),
        );
    }
    let Some((cause, expected)) = message.split_once(", expected ") else {
        return (message, "write the line as key = value, with text in double quotes".into());
    };
    let wrong =
        cause.split('`').nth(1).filter(|_| cause.starts_with("unknown")).map(str::to_lowercase);
    let likely = wrong.and_then(|wrong| {
        let scored =
            expected.split('`').skip(1).step_by(2).map(|name| (strsim::jaro(&wrong, name), name));
        scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0))
    });
    let fix = match (likely, expected) {
        (Some((_, name)), _) => format!("did you mean `{name}`?"),
        (None, "usize" | "u64" | "u32") => "write a whole number, 0 or more, without quotes".into(),
        (None, "u16") => "write a whole number up to 65535, without quotes".into(),
        (None, "a boolean") => "write true or false, without quotes".into(),
        (None, "a sequence") => "write a list in brackets, like [2, 3]".into(),
        (None, _) => format!("write {expected}"),
    };
    (cause.to_owned(), fix)
}

pub(super) fn within(
    key: &str,
    value: u64,
    range: std::ops::RangeInclusive<u64>,
) -> Result<(), Problem> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Problem::new(
        key,
        format!("{value} is out of range"),
        format!("write {} to {}", range.start(), range.end()),
    ))
}
