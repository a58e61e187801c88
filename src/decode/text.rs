//! A summary as lines for a terminal.

use super::summary::Summary;
use serde_json::Value;
use std::fmt;

/// Each field of the JSON form, its label, and the prefix of its values.
pub const LINES: [(&str, &str, &str); 19] = [
    ("warning", "Warning", ""),
    ("rats", "RATs", ""),
    ("containers", "Containers", ""),
    ("lte_release", "LTE release", ""),
    ("lte_category", "LTE category", ""),
    ("lte_category_dl", "LTE DL category", ""),
    ("lte_category_ul", "LTE UL category", ""),
    ("lte_bands", "LTE bands", "b"),
    ("nr_release", "NR release", ""),
    ("nr_bands", "NR bands", "n"),
    ("en_dc", "EN-DC", ""),
    ("access_technologies", "Access technology", ""),
    ("algorithms", "Algorithms", ""),
    ("features", "Features", ""),
    ("codecs", "Codecs", ""),
    ("drx", "DRX", ""),
    ("qmc_service_types", "QMC services", ""),
    ("qmc_ran_visible_service_types", "RAN-visible QoE", ""),
    ("qmc_configurations", "QMC configuration", ""),
];

/// Longer values, which are the hex of QMC containers, are cut.
const LONGEST_VALUE: usize = 80;

/// A JSON value in words, on one line.
pub fn plain(value: &Value, prefix: &str) -> String {
    match value {
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::String(text) if text.len() > LONGEST_VALUE => format!("{text:.LONGEST_VALUE$}..."),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "none".into(),
        Value::Array(items) => {
            let separator = if items[0].is_object() { "; " } else { " " };
            items.iter().map(|item| plain(item, prefix)).collect::<Vec<_>>().join(separator)
        }
        Value::Object(fields) => {
            let name = fields.get("name").map(|name| plain(name, ""));
            let others = fields.iter().filter(|(field, _)| *field != "name").map(in_words);
            name.into_iter().chain(others).collect::<Vec<_>>().join(", ")
        }
        Value::Number(_) | Value::Null => format!("{prefix}{value}"),
    }
}

fn in_words((field, value): (&String, &Value)) -> String {
    format!("{} {}", field.replace('_', " "), plain(value, ""))
}

/// Lines that are indented by two spaces.
impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if let Some(error) = &self.error {
            return writeln!(out, "  {error}");
        }
        let fields = serde_json::to_value(self).map_err(|_| fmt::Error)?;
        for (field, label, prefix) in LINES {
            let lines = match (field, &fields[field]) {
                (_, Value::Null) => continue,
                ("access_technologies", Value::Array(items)) => {
                    items.iter().map(|item| (label, plain(item, ""))).collect()
                }
                ("qmc_configurations", Value::Array(items)) => {
                    let fields = items
                        .iter()
                        .filter_map(Value::as_object)
                        .flat_map(|fields| fields.iter().enumerate());
                    fields
                        .map(|(at, field)| (if at == 0 { label } else { "" }, in_words(field)))
                        .collect()
                }
                (_, value) => vec![(label, plain(value, prefix))],
            };
            lines.iter().try_for_each(|(label, text)| writeln!(out, "  {label:<18} {text}"))?;
        }
        Ok(())
    }
}
