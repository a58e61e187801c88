//! Prometheus's text format.

use super::families::families;
use super::snapshot::Snapshot;
use std::fmt::Write;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Names, label values and help come from the code, and hold nothing that needs escaping.
pub fn exposition(snapshot: &Snapshot) -> String {
    let mut text = String::new();
    for family in families(snapshot) {
        let (name, help, kind) = (&family.name, family.help, family.kind());
        writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}").ok();
        for (values, number) in &family.samples {
            let pairs = family
                .labels
                .iter()
                .zip(values)
                .map(|(label, value)| format!("{label}=\"{value}\""));
            match pairs.collect::<Vec<_>>().join(",").as_str() {
                "" => writeln!(text, "{name} {number}").ok(),
                pairs => writeln!(text, "{name}{{{pairs}}} {number}").ok(),
            };
        }
    }
    text
}
