//! A notation for the bits of an ASN.1 type in unaligned PER, and its parser.
//!
//! RRC capabilities have thousands of fields, of which a summary needs a dozen. A layout gives only
//! what it takes to pass over the others, so a release's types fit on a page.
//!
//! | Notation | Stands for |
//! |---|---|
//! | `12` | 12 bits: any run of fields of fixed size |
//! | `1..64` | an INTEGER |
//! | `enum8` | an extensible ENUMERATED with 8 values in its root |
//! | `'17\|M1` | an ENUMERATED, and the text of each value; one value takes no bits |
//! | `octets`, `<T>` | an OCTET STRING, and one that contains a `T` |
//! | `[1..64 T]` | a SEQUENCE OF `T`, or a string of variable size |
//! | `{A B? ?}` | a SEQUENCE: `B` is optional, and so is the third field, which has no bits |
//! | `(A B)` | a CHOICE |
//! | `{A ... G}`, `(A ...)` | extensible, and the first extension groups where they matter |
//! | `T*3`, `T?*3` | three fields or alternatives in a row |
//! | `lte-band:T` | a fact to report, with the value of `T` |
//! | `_` | the rest of the enclosing string or group is of no interest |
//! | `!` | a spare alternative |

use std::collections::HashMap;

/// What a field says about the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fact {
    Container,
    Rat,
    LteRelease,
    NrRelease,
    NbRelease,
    Category,
    CategoryDl,
    CategoryUl,
    LteBand,
    NrBand,
    EnDc,
}

const FACTS: [(&str, Fact); 11] = [
    ("container", Fact::Container),
    ("rat", Fact::Rat),
    ("lte-release", Fact::LteRelease),
    ("nr-release", Fact::NrRelease),
    ("nb-release", Fact::NbRelease),
    ("category", Fact::Category),
    ("category-dl", Fact::CategoryDl),
    ("category-ul", Fact::CategoryUl),
    ("lte-band", Fact::LteBand),
    ("nr-band", Fact::NrBand),
    ("en-dc", Fact::EnDc),
];

#[derive(Clone, Debug)]
pub enum Layout {
    Bits(usize),
    Integer(usize, usize),
    Extensible(usize),
    Labels(Vec<&'static str>),
    Octets,
    Containing(Box<Layout>),
    List(usize, usize, Box<Layout>),
    Sequence(Members),
    Choice(Members),
    Report(Fact, Box<Layout>),
    Named(&'static str),
    Stop,
    Spare,
}

/// The fields of a SEQUENCE or the alternatives of a CHOICE.
#[derive(Clone, Debug, Default)]
pub struct Members {
    /// Each with whether it is optional.
    pub root: Vec<(Layout, bool)>,
    /// The leading extension groups, if the type is extensible.
    pub groups: Option<Vec<Layout>>,
}

/// Parses definitions of the form `Name = layout`. An error is the text at which it stopped.
pub fn parse(text: &'static str) -> Result<HashMap<&'static str, Layout>, &'static str> {
    let mut parser = Parser(text);
    let mut definitions = HashMap::new();
    while !parser.rest().is_empty() {
        let name = parser.word();
        let layout = parser.eat("=").then(|| parser.layout()).flatten().ok_or(parser.0)?;
        if definitions.insert(name, layout).is_some() {
            return Err(name);
        }
    }
    Ok(definitions)
}

struct Parser(&'static str);

impl Parser {
    /// What follows any white space and comments.
    fn rest(&mut self) -> &'static str {
        self.0 = self.0.trim_start();
        while self.0.starts_with('#') {
            self.0 = self.0.split_once('\n').map_or("", |(_, rest)| rest.trim_start());
        }
        self.0
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest();
        self.eat_attached(token)
    }

    fn eat_attached(&mut self, token: &str) -> bool {
        self.0.strip_prefix(token).map(|rest| self.0 = rest).is_some()
    }

    fn word(&mut self) -> &'static str {
        let text = self.rest();
        let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '|');
        let (word, rest) = text.split_at(end.unwrap_or(text.len()));
        self.0 = rest;
        word
    }

    fn layout(&mut self) -> Option<Layout> {
        Some(if self.eat("{") {
            Layout::Sequence(self.members("}")?)
        } else if self.eat("(") {
            Layout::Choice(self.members(")")?)
        } else if self.eat("[") {
            let Layout::Integer(low, high) = self.layout()? else {
                return None;
            };
            Layout::List(low, high, self.enclosed("]")?)
        } else if self.eat("<") {
            Layout::Containing(self.enclosed(">")?)
        } else if self.eat("'") {
            Layout::Labels(self.word().split('|').collect())
        } else if self.eat("_") {
            Layout::Stop
        } else if self.eat("!") {
            Layout::Spare
        } else if self.0.starts_with('?') {
            Layout::Bits(0)
        } else {
            self.worded()?
        })
    }

    fn worded(&mut self) -> Option<Layout> {
        let word = self.word();
        Some(if self.eat_attached(":") {
            let (_, fact) = FACTS.into_iter().find(|(name, _)| *name == word)?;
            Layout::Report(fact, Box::new(self.layout()?))
        } else if self.eat_attached("..") {
            Layout::Integer(word.parse().ok()?, self.word().parse().ok()?)
        } else if let Ok(bits) = word.parse() {
            Layout::Bits(bits)
        } else if let Some(roots) = word.strip_prefix("enum") {
            Layout::Extensible(roots.parse().ok()?)
        } else {
            match word {
                "" => return None,
                "octets" => Layout::Octets,
                name => Layout::Named(name),
            }
        })
    }

    fn enclosed(&mut self, close: &str) -> Option<Box<Layout>> {
        let inner = self.layout()?;
        self.eat(close).then(|| Box::new(inner))
    }

    fn members(&mut self, close: &str) -> Option<Members> {
        let mut members = Members::default();
        while !self.eat(close) {
            if self.eat("...") {
                members.groups = Some(Vec::new());
                continue;
            }
            let layout = self.layout()?;
            let optional = self.eat_attached("?");
            let count = if self.eat_attached("*") { self.word().parse().ok()? } else { 1 };
            match &mut members.groups {
                Some(groups) => groups.push(layout),
                None => members.root.extend(std::iter::repeat_n((layout, optional), count)),
            }
        }
        Some(members)
    }
}
