//! A report as one screen of text.

use super::report::{Cause, Counts, Figures, Finding, Report, Share, Source};
use super::words::{count, duration, number, octets, percent};
use std::io::{self, Write};

const WIDTH: usize = 100;
const LABEL: usize = 14;
const NODES_SHOWN: usize = 5;
const FINDINGS_SHOWN: usize = 4;

pub fn write_text(report: &Report, out: &mut impl Write) -> io::Result<()> {
    let Report { verdict, source, totals, .. } = report;
    paragraph(out, "", verdict)?;
    writeln!(out)?;
    nodes(report, out)?;
    for (label, lines) in [
        ("Not filled", not_filled(totals)),
        ("Saved", savings(totals)),
        ("Core faults", findings(report)),
        ("Capabilities", capabilities(totals)),
        ("Network", network(&totals.counts)),
        ("Read", vec![read(source)]),
    ] {
        for (place, line) in lines.iter().enumerate() {
            paragraph(out, &format!("{:LABEL$}", if place == 0 { label } else { "" }), line)?;
        }
    }
    Ok(())
}

/// Wraps a text, under its own start.
fn paragraph(out: &mut impl Write, label: &str, text: &str) -> io::Result<()> {
    let (mut line, indent) = (label.to_owned(), label.len());
    // A file's name may hold what a terminal would obey.
    for word in text.split(|c: char| c == ' ' || c.is_control()) {
        if line.len() > indent && line.chars().count() + word.chars().count() > WIDTH {
            writeln!(out, "{}", line.trim_end())?;
            line = " ".repeat(indent);
        }
        line.extend([word, " "]);
    }
    writeln!(out, "{}", line.trim_end())
}

/// A table for S1 and N2, and one for Gb.
fn nodes(report: &Report, out: &mut impl Write) -> io::Result<()> {
    let calls = |Figures { counts: c, enquiries, .. }: &Figures| {
        let setups = [c.setups, c.setups_without_capability, c.setups_filled];
        [
            &setups[..],
            &[c.pages, c.pages_without_capability, c.pages_filled, enquiries.seen, enquiries.saved],
        ]
        .concat()
    };
    let heads = ["SETUPS", "LACKED", "FILLED", "PAGES", "LACKED", "FILLED", "ENQUIRIES", "SAVED"];
    table(report, false, &heads, calls, out)?;
    let gb = |Figures { counts: c, .. }: &Figures| {
        vec![c.gb_requests, c.gb_answered_by_core, c.gb_answered]
    };
    table(report, true, &["REQUESTS", "SGSN ANSWERED", "CAPCACHE WOULD"], gb, out)
}

fn table(
    report: &Report,
    is_gb: bool,
    heads: &[&str],
    cells: impl Fn(&Figures) -> Vec<u64>,
    out: &mut impl Write,
) -> io::Result<()> {
    let nodes: Vec<_> =
        report.nodes.iter().filter(|node| (node.interface == "gb") == is_gb).collect();
    if nodes.is_empty() {
        return Ok(());
    }
    let row = |name: String, figures| {
        [vec![name], cells(figures).into_iter().map(number).collect()].concat()
    };
    let mut rows =
        vec![["CORE NODE"].iter().chain(heads).map(|head| head.to_string()).collect::<Vec<_>>()];
    let shown = nodes.iter().take(NODES_SHOWN);
    rows.extend(
        shown.map(|node| row(format!("{} {}", node.interface, node.address), &node.figures)),
    );
    match nodes.len() {
        1 => {}
        2..=NODES_SHOWN => rows.push(row("all".into(), &report.totals)),
        all => rows.push(row(format!("all {all}"), &report.totals)),
    }

    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    for row in &rows {
        write!(out, "{:1$}", row[0], width(0))?;
        for (column, cell) in row.iter().enumerate().skip(1) {
            write!(out, "  {cell:>0$}", width(column))?;
        }
        writeln!(out)?;
    }
    writeln!(out)
}

fn not_filled(totals: &Figures) -> Vec<String> {
    let line = |(what, causes): (&str, &Vec<Cause>)| {
        let (shown, rest) = causes.split_at(causes.len().min(3));
        let name = |cause: &Cause| match &cause.reason[..] {
            "procedure_forbids" => "attach or capability update".to_owned(),
            reason => reason.replace('_', " "),
        };
        let mut parts: Vec<_> =
            shown.iter().map(|cause| format!("{} {}", number(cause.count), name(cause))).collect();
        parts.extend(
            (!rest.is_empty())
                .then(|| format!("{} other", number(rest.iter().map(|cause| cause.count).sum()))),
        );
        (!parts.is_empty()).then(|| format!("{what}: {}", parts.join(", ")))
    };
    let all = [
        ("setups", &totals.setups_not_filled),
        ("pages", &totals.pages_not_filled),
        ("Gb", &totals.gb_not_answered),
    ];
    all.into_iter().filter_map(line).collect()
}

fn savings(Figures { enquiries: e, counts, .. }: &Figures) -> Vec<String> {
    let mut lines = Vec::new();
    if e.saved > 0 {
        lines.push(format!(
            "{} of {}: {} on the air, up to {} each ({} in all)",
            number(e.saved),
            count(e.seen, "radio enquiry"),
            octets(e.octets_saved),
            duration(e.milliseconds_saved as f64 / e.saved as f64),
            duration(e.milliseconds_saved as f64),
        ));
    } else if counts.setups_filled > 0 && e.not_saved == 0 {
        lines
            .push("nothing that shows: no enquiry followed the setups that would be filled".into());
    }
    if e.saved_unverified > 0 {
        lines.push(format!(
            "{} of these assume that radio nodes which were never given a capability use one",
            number(e.saved_unverified)
        ));
    }
    if e.radio_nodes_enquiring_anyway > 0 {
        lines.push(format!(
            "nothing at {} of {}, which enquire even when given the capability",
            number(e.radio_nodes_enquiring_anyway),
            count(e.radio_nodes, "radio node"),
        ));
    }
    lines
}

fn findings(Report { totals, source, nodes, .. }: &Report) -> Vec<String> {
    let line = |finding: &Finding| {
        let file = finding.examples.first().and_then(|example| example.file);
        let examples = finding.examples.iter().filter(|example| example.file == file).take(3);
        let places: Vec<_> = examples
            .map(|example| {
                let place =
                    if file.is_some() { example.frame.to_string() } else { example.time.clone() };
                example.imsi.as_ref().map_or(place.clone(), |imsi| format!("{place} IMSI {imsi}"))
            })
            .collect();
        let places = match file.and_then(|file| source.files.get(file)) {
            None => format!("first at {}", places.first().map_or("", String::as_str)),
            Some(name) => {
                let name =
                    if source.files.len() > 1 { format!(" of {name}") } else { String::new() };
                format!(
                    "frame{} {}{name}",
                    if places.len() > 1 { "s" } else { "" },
                    places.join(", ")
                )
            }
        };
        format!("{} {} ({}; {places})", finding.node, finding.text, count(finding.count, "time"))
    };
    let mut lines: Vec<_> = totals.findings.iter().take(FINDINGS_SHOWN).map(line).collect();
    match totals.findings.len() {
        0 if !nodes.is_empty() => lines.push("none seen".into()),
        0..=FINDINGS_SHOWN => {}
        all => {
            lines.push(format!("and {} more, which --html and --json have", all - FINDINGS_SHOWN))
        }
    }
    lines
}

fn capabilities(Figures { capabilities: c, counts, .. }: &Figures) -> Vec<String> {
    let top = |name: &str, shares: &[Share], most: usize, whole: u64| {
        let shown: Vec<_> = shares
            .iter()
            .take(most)
            .map(|share| format!("{} {}", share.value, percent(share.count, whole)))
            .collect();
        (!shown.is_empty()).then(|| format!("{name} {}", shown.join(", ")))
    };
    let [shortest, mean, longest] = [c.shortest, c.mean, c.longest].map(|size| number(size as u64));
    let unread = if c.undecodable > 0 {
        format!("; {} cannot be decoded", number(c.undecodable))
    } else {
        String::new()
    };
    [
        (c.seen > 0).then(|| {
            format!(
                "{} seen, of {shortest} to {longest} octets, {mean} on average{unread}",
                number(c.seen)
            )
        }),
        top("RATs", &c.rats, 6, c.seen),
        top("bands", &c.bands, 7, c.seen),
        top("device types (TAC)", &c.device_types, 4, counts.setups_with_masked_imeisv),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn network(c: &Counts) -> Vec<String> {
    if c.setups == 0 {
        return Vec::new();
    }
    let tunnels = match c.tunnels_kept + c.tunnels_changed {
        0 => "no tunnel to compare".to_owned(),
        all => format!("tunnels kept in {}", percent(c.tunnels_kept, all)),
    };
    let nas = match (c.setups_ciphered, c.setups_in_clear) {
        (0, 0) => "no sign whether NAS is ciphered".to_owned(),
        (_, 0) => "NAS is ciphered".to_owned(),
        (0, _) => "NAS is not ciphered".to_owned(),
        (some, clear) => format!("NAS is ciphered for {}", percent(some, some + clear)),
    };
    let masked = percent(c.setups_with_masked_imeisv, c.setups);
    let mut lines = vec![format!("{nas}; Masked IMEISV in {masked} of setups; {tunnels}")];
    if let grown @ 1.. = c.setups_filled + c.setups_repaired {
        let needing = c.setups_needing_fragments;
        lines.push(format!(
            "{} of the filled setups ({}) would need IP fragments",
            number(needing),
            percent(needing, grown)
        ));
    }
    lines
}

fn read(source: &Source) -> String {
    let from = source
        .start
        .as_ref()
        .map(|start| format!(", {} from {start}", duration(source.seconds * 1e3)));
    format!("{}{}", count(source.frames, "frame"), from.unwrap_or_default())
}
