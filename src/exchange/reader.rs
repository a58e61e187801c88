//! Reads an import, row by row. The content tells whether it is JSON Lines or CSV.

use super::cells::bare;
use super::entry::{Column, Entry, Outcome, assemble};
use super::lines::{self, Lines};
use crate::types::Kind;
use serde_json::Value;
use std::collections::BTreeSet;
use std::io::{self, Read};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// The most rows of titles and notes that may stand above the header.
const TITLE_ROWS: usize = 20;
const MOST_IGNORED_NAMES: usize = 32;

/// What is wrong, and on which line; 0 if it is the file as a whole.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", if *line == 0 { String::new() } else { format!("line {line}: ") })]
pub struct RowError {
    pub line: u64,
    pub cause: String,
}

/// What is valid, but gives no entry.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, schemars::JsonSchema)]
pub struct Skipped {
    /// Rows with only a temporary identity, which may be another phone's by now.
    pub without_imsi: u64,
    pub without_capability: u64,
    /// Rows that the exporting appliance would not have supplied.
    pub unconfirmed: u64,
    /// The names of columns and fields that mean nothing here.
    pub columns: BTreeSet<String>,
}

enum Syntax {
    Unknown { titles: usize },
    Json,
    Csv { delimiter: char, columns: Vec<Option<Column>> },
}

/// The entries of a file. It goes on after a bad row, and ends after an error that spoils the rest.
pub struct Reader<'a> {
    /// None once it has ended.
    lines: Option<io::Result<Lines<'a>>>,
    syntax: Syntax,
    skipped: Skipped,
    line: u64,
}

enum Fault {
    Row(String),
    Rest(String),
}

impl From<String> for Fault {
    fn from(cause: String) -> Self {
        Self::Row(cause)
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Rest(error.to_string())
    }
}

impl<'a> Reader<'a> {
    pub fn new(source: impl Read + 'a) -> Self {
        let lines = Some(Lines::open(source));
        Self { lines, syntax: Syntax::Unknown { titles: 0 }, skipped: Skipped::default(), line: 0 }
    }

    /// The line on which the last entry starts.
    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn skipped(&self) -> &Skipped {
        &self.skipped
    }

    fn row(&mut self, line: &str, lines: &mut Lines) -> Result<Option<Outcome>, Fault> {
        let content = bare(line);
        // CSV has no comments: a column of row numbers may well be headed #.
        let is_comment = content.starts_with('#') || content.starts_with("//");
        let may_be_json = matches!(self.syntax, Syntax::Json | Syntax::Unknown { titles: 0 });
        if content.is_empty() || is_comment && may_be_json && header_cells(line).is_none() {
            return Ok(None);
        }
        if matches!(self.syntax, Syntax::Unknown { titles: 0 }) && content.starts_with('{') {
            self.syntax = Syntax::Json;
        }
        match &self.syntax {
            Syntax::Unknown { titles } => {
                self.syntax = self.header(line, *titles).map_err(Fault::Rest)?;
                Ok(None)
            }
            Syntax::Json => Ok(Some(self.object(content)?)),
            Syntax::Csv { delimiter, columns } => {
                let cells = lines.row(line, *delimiter)?;
                let filled = |cell: &String| !bare(cell).is_empty();
                let named = || {
                    columns
                        .iter()
                        .zip(&cells)
                        .filter_map(|(column, cell)| Some(((*column)?, cell.as_str())))
                };
                // Files that were joined repeat their header.
                let is_header = named().any(|(column, _)| column == Column::Imsi)
                    && named().all(|(column, cell)| Column::named(cell) == Some(column));
                if is_header || !cells.iter().any(filled) {
                    return Ok(None);
                }
                if cells.iter().skip(columns.len()).any(filled) {
                    let (found, expected) = (cells.len(), columns.len());
                    return Err(format!("the row has {found} cells and the header {expected}; put quotes around a cell that holds {delimiter:?}").into());
                }
                Ok(Some(assemble(named())?))
            }
        }
    }

    /// The syntax that the line sets if it is the header; otherwise it counts as a title.
    fn header(&mut self, line: &str, titles: usize) -> Result<Syntax, String> {
        let Some((delimiter, mut names)) = header_cells(line) else {
            return (titles < TITLE_ROWS)
                .then_some(Syntax::Unknown { titles: titles + 1 })
                .ok_or_else(no_header);
        };
        while names.last().is_some_and(|name| bare(name).is_empty()) {
            names.pop();
        }
        let columns: Vec<_> = names.iter().map(|name| self.column(name)).collect();
        let mut known = Vec::new();
        for (column, name) in
            columns.iter().zip(&names).filter_map(|(column, name)| Some(((*column)?, name)))
        {
            if known.contains(&column) {
                return Err(format!("the header has {:?} twice", bare(name)));
            }
            known.push(column);
        }
        if !known.iter().any(|column| matches!(column, Column::Capability | Column::Octets(_))) {
            return Err(
                "the header needs the columns kind and capability, or one named after a kind"
                    .into(),
            );
        }
        Ok(Syntax::Csv { delimiter, columns })
    }

    fn column(&mut self, name: &str) -> Option<Column> {
        let column = Column::named(name);
        if column.is_none()
            && !bare(name).is_empty()
            && self.skipped.columns.len() < MOST_IGNORED_NAMES
        {
            self.skipped.columns.insert(bare(name).chars().take(40).collect());
        }
        column
    }

    fn object(&mut self, line: &str) -> Result<Outcome, String> {
        let object: serde_json::Map<String, Value> =
            serde_json::from_str(line).map_err(|error| {
                format!("not a JSON object on one line (see column {})", error.column())
            })?;
        let mut cells = Vec::new();
        for (name, value) in object {
            match value {
                Value::Object(kinds) if name.eq_ignore_ascii_case("capabilities") => {
                    for (name, value) in kinds {
                        let kind = name.parse::<Kind>().map_err(|error| error.to_string())?;
                        cells.push(json_cell(Column::Octets(kind), &name, value)?);
                    }
                }
                _ if name.eq_ignore_ascii_case("capabilities") => {
                    return Err(
                        "capabilities must be an object that has the hex of each kind".into()
                    );
                }
                value => cells.extend(
                    self.column(&name).map(|column| json_cell(column, &name, value)).transpose()?,
                ),
            }
        }
        assemble(cells.iter().map(|(column, cell)| (*column, cell.as_str())))
    }

    fn count(&mut self, outcome: Outcome) -> Option<Entry> {
        match outcome {
            Outcome::Entry(entry) => return Some(entry),
            Outcome::WithoutImsi => self.skipped.without_imsi += 1,
            Outcome::WithoutCapability => self.skipped.without_capability += 1,
            Outcome::Unconfirmed => self.skipped.unconfirmed += 1,
        }
        None
    }
}

/// The delimiter and the cells of a line that names an IMSI column among others.
fn header_cells(line: &str) -> Option<(char, Vec<String>)> {
    let is_imsi = |name: &String| Column::named(name) == Some(Column::Imsi);
    let mut splits =
        DELIMITERS.into_iter().map(|delimiter| (delimiter, lines::split(line, delimiter)));
    splits.find(|(_, names)| names.len() > 1 && names.iter().any(is_imsi))
}

fn json_cell(column: Column, name: &str, value: Value) -> Result<(Column, String), String> {
    let text = match (column, value) {
        (_, Value::String(text)) => text,
        (_, Value::Null) => String::new(),
        (Column::Imsi, Value::Number(number)) => number.to_string(),
        (Column::Unconfirmed, Value::Bool(flag)) => flag.to_string(),
        _ => return Err(format!("{name} must be a string")),
    };
    Ok((column, text))
}

fn no_header() -> String {
    "it is neither CSV with a header such as imsi,kind,capability, nor JSON Lines with an object \
     on each line (jq -c '.[]' makes that of an array)"
        .into()
}

impl Iterator for Reader<'_> {
    type Item = Result<Entry, RowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let error = |line, cause| Some(Err(RowError { line, cause }));
        let mut lines = match self.lines.take()? {
            Ok(lines) => lines,
            Err(cause) => return error(0, cause.to_string()),
        };
        let item = loop {
            let number = lines.number + 1;
            self.line = number;
            let row = match lines.read() {
                Ok(Some(line)) => self.row(&line, &mut lines),
                Ok(None) if matches!(self.syntax, Syntax::Unknown { titles: 1.. }) => {
                    return error(0, no_header());
                }
                Ok(None) => return None,
                Err(cause) => Err(cause.into()),
            };
            match row.map(|outcome| self.count(outcome?)) {
                Ok(None) => {}
                Ok(Some(entry)) => break Some(Ok(entry)),
                Err(Fault::Row(cause)) => break error(number, cause),
                Err(Fault::Rest(cause)) => return error(number, cause),
            }
        };
        self.lines = Some(Ok(lines));
        item
    }
}
