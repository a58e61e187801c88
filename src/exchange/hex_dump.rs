//! Hex dumps with offsets: those of Wireshark, tcpdump, `xxd`, `hexdump -C` and `od`, and of the
//! logs of Open5GS, free5GC, srsRAN and Amarisoft.

/// More than any capability has. It bounds what a `*` line stands for.
const LONGEST: usize = 1 << 20;

/// The words of a line, each with the text that follows it.
fn words(mut rest: &str) -> impl Iterator<Item = (&str, &str)> {
    std::iter::from_fn(move || {
        let start = rest.trim_start();
        let word;
        (word, rest) = start.split_at(start.find(char::is_whitespace).unwrap_or(start.len()));
        (!word.is_empty()).then_some((word, rest))
    })
}

fn is_hex(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|digit| digit.is_ascii_hexdigit())
}

fn is_group(word: &str) -> bool {
    is_hex(word) && word.len().is_multiple_of(2)
}

fn starts_with_gap(text: &str) -> bool {
    text.starts_with('\t') || text.chars().take(2).filter(|c| c.is_whitespace()).count() == 2
}

/// A line's offset, and what follows it.
struct Row<'a> {
    digits: &'a str,
    has_colon: bool,
    /// Whether it is the first word, and not behind a log's time stamp.
    leads: bool,
    rest: &'a str,
}

impl<'a> Row<'a> {
    /// Each word that could be an offset before octets.
    fn candidates(line: &'a str) -> impl Iterator<Item = Self> {
        words(line).take(16).enumerate().filter_map(|(place, (word, rest))| {
            let bare = word.strip_suffix([':', '|']);
            let digits = bare.unwrap_or(word);
            let digits = digits.strip_prefix("0x").unwrap_or(digits);
            let after_bar = rest.trim_start().strip_prefix("| ");
            let (has_colon, rest) = (bare.or(after_bar).is_some(), after_bar.unwrap_or(rest));
            let fits =
                is_hex(digits) && (if has_colon { 2 } else { 4 }..=8).contains(&digits.len());
            (fits && is_group(words(rest).next()?.0)).then_some(Self {
                digits,
                has_colon,
                leads: place == 0,
                rest,
            })
        })
    }

    /// Whether it cannot be the first of some groups of plain hex.
    fn stands_out(&self) -> bool {
        let group = words(self.rest).next().map_or(0, |(group, _)| group.len());
        self.has_colon || starts_with_gap(self.rest) || self.leads && self.digits.len() > group
    }

    fn is_zero(&self) -> bool {
        self.digits.bytes().all(|digit| digit == b'0')
    }

    /// The row's octets, without the column that shows them as text.
    fn octets(&self) -> Result<Vec<u8>, String> {
        let width = words(self.rest).next().map_or(0, |(group, _)| group.len());
        if (self.digits.len(), self.has_colon, width) == (7, false, 4) {
            return Err(
                "plain hexdump and od -x swap the octets of each word; use hexdump -C or xxd"
                    .into(),
            );
        }
        let (mut octets, mut ends) = (Vec::new(), Vec::new());
        for (group, rest) in
            words(self.rest).take(128).take_while(|(word, _)| is_group(word) && word.len() <= width)
        {
            octets.extend(hex::decode(group).unwrap_or_default());
            ends.push((octets.len(), rest));
        }
        let shown = |&&(count, rest): &&(usize, &str)| shows(rest, &octets[..count]);
        // The text may itself look like hex, mail may have closed the gap, and an editor changed the dots.
        let end = (ends.iter().rev().filter(|(_, rest)| starts_with_gap(rest)).find(shown))
            .or_else(|| ends.last().filter(|(_, rest)| rest.trim().is_empty()))
            .or_else(|| ends.iter().rev().find(shown))
            .or_else(|| {
                ends.last()
                    .filter(|(count, rest)| starts_with_gap(rest) && is_text_column(rest, *count))
            });
        let stray =
            || ends.last().and_then(|(_, rest)| words(rest).next()).map_or("", |(word, _)| word);
        let (count, _) = end.ok_or_else(|| {
            format!(
                "{:?} in the hex dump is neither octets nor their text",
                stray().chars().take(20).collect::<String>()
            )
        })?;
        octets.truncate(*count);
        Ok(octets)
    }
}

/// Whether `text` is these octets as a dump shows them, with or without bars around it.
fn shows(text: &str, octets: &[u8]) -> bool {
    let glyph = |octet: &u8| if octet.is_ascii_graphic() { char::from(*octet) } else { '.' };
    let expected: String = octets.iter().filter(|octet| **octet != b' ').map(glyph).collect();
    let text: String = text.chars().filter(|c| !c.is_whitespace()).collect();
    let inside =
        text.strip_prefix(['|', '>']).map(|text| text.strip_suffix(['|', '<']).unwrap_or(text));
    !text.is_empty() && (text == expected || inside == Some(&expected))
}

/// Whether `text` could be a column for `count` octets, and is no mistyped hex.
fn is_text_column(text: &str, count: usize) -> bool {
    text.trim().chars().count() <= count + 3 && text.contains(['.', '…', '·', '|'])
}

/// A dump that is being read.
pub struct Dump {
    pub octets: Vec<u8>,
    /// The number of digits of its offsets, and whether they have a colon.
    style: (usize, bool),
    last_row: usize,
    /// `hexdump` and `od` write `*` for rows that equal the one before.
    repeats: bool,
}

impl Dump {
    /// The dump that this line starts, if it is the first of one.
    pub fn start(line: &str) -> Result<Option<Self>, String> {
        if let Some(row) = Row::candidates(line).find(|row| row.is_zero() && row.stands_out()) {
            let (octets, style) = (row.octets()?, (row.digits.len(), row.has_colon));
            return Ok(Some(Self { last_row: octets.len(), octets, style, repeats: false }));
        }
        let is_later_row = |row: &Row| {
            row.leads && row.stands_out() && row.digits.len() >= 4 && row.digits.ends_with('0')
        };
        match Row::candidates(line).find(is_later_row) {
            Some(row) => Err(format!(
                "the hex dump starts at offset {}; paste it from offset 0, with the capability alone in it",
                row.digits
            )),
            None => Ok(None),
        }
    }

    /// Takes the line if it goes on with this dump.
    pub fn extend(&mut self, line: &str) -> Result<bool, String> {
        let whole = line.trim();
        if whole == "*" {
            self.repeats = true;
            return Ok(true);
        }
        // `hexdump` and `od` end with the length.
        if is_hex(whole) && (whole.len(), false) == self.style {
            return self.reach(whole).map(|()| true);
        }
        let style = self.style;
        let mut rows =
            Row::candidates(line).filter(|row| (row.digits.len(), row.has_colon) == style);
        let Some(row) = rows.find(|row| row.leads || row.stands_out()).filter(|row| !row.is_zero())
        else {
            return Ok(false);
        };
        self.reach(row.digits)?;
        let octets = row.octets()?;
        self.last_row = octets.len();
        self.octets.extend(octets);
        Ok(true)
    }

    /// Checks that an offset, in hex, octal or decimal, is where the octets so far end.
    fn reach(&mut self, digits: &str) -> Result<(), String> {
        let (length, row) = (self.octets.len(), self.last_row);
        let radices = if digits.len() == 7 { [8, 16, 10] } else { [16, 8, 10] };
        let mut offsets =
            radices.into_iter().filter_map(|radix| usize::from_str_radix(digits, radix).ok());
        let repeats = std::mem::take(&mut self.repeats);
        let fits = |&offset: &usize| {
            offset == length
                || repeats
                    && (length..LONGEST).contains(&offset)
                    && (offset - length).is_multiple_of(row)
        };
        let offset = offsets.find(fits).ok_or_else(|| {
            format!("the hex dump has offset {digits} after {length} octets, so a line is missing, doubled or changed")
        })?;
        while self.octets.len() < offset {
            self.octets.extend_from_within(length - row..length);
        }
        Ok(())
    }
}
