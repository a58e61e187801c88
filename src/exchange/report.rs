//! An inventory's result, and its forms as a table and as CSV.

use serde::{Deserialize, Serialize};
use std::io::{self, Write};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[schemars(rename = "Inventory")]
pub struct Report {
    /// Those that have a radio capability and pass the filter.
    pub subscribers: u64,
    /// Their distinct radio capabilities, whatever the RRC transaction identifier.
    pub capabilities: u64,
    /// Subscribers with EN-DC.
    pub en_dc: u64,
    /// Subscribers with a radio capability that cannot be decoded.
    pub undecodable: u64,
    pub rats: Vec<Count>,
    pub bands: Vec<Count>,
    /// The most common first.
    pub tacs: Vec<Count>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Count {
    pub value: String,
    pub subscribers: u64,
    /// The distinct radio capabilities of these subscribers.
    pub capabilities: u64,
}

impl Report {
    fn groups(&self) -> [(&str, &[Count]); 3] {
        [("rat", &self.rats), ("band", &self.bands), ("tac", &self.tacs)]
    }

    /// Of the device types, only the `top` most common get a row.
    pub fn write_table(&self, top: usize, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "Subscribers            {}", self.subscribers)?;
        writeln!(out, "  with EN-DC           {}", self.en_dc)?;
        writeln!(out, "  cannot be decoded    {}", self.undecodable)?;
        writeln!(out, "Distinct capabilities  {}", self.capabilities)?;
        for (group, counts) in self.groups().into_iter().filter(|(_, counts)| !counts.is_empty()) {
            writeln!(out, "\n{:<10} SUBSCRIBERS   SHARE  CAPABILITIES", group.to_uppercase())?;
            let share = |subscribers: u64| 100.0 * subscribers as f64 / self.subscribers as f64;
            let (shown, others) =
                counts.split_at(if group == "tac" { top.min(counts.len()) } else { counts.len() });
            for Count { value, subscribers, capabilities } in shown {
                let share = share(*subscribers);
                writeln!(out, "{value:<10} {subscribers:>11} {share:>6.1}% {capabilities:>13}")?;
            }
            if !others.is_empty() {
                let subscribers = others.iter().map(|count| count.subscribers).sum();
                let (label, share) = (format!("{} more", others.len()), share(subscribers));
                writeln!(out, "{label:<10} {subscribers:>11} {share:>6.1}%")?;
            }
        }
        Ok(())
    }

    pub fn write_csv(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "group,value,subscribers,capabilities")?;
        writeln!(out, "total,all,{},{}", self.subscribers, self.capabilities)?;
        writeln!(out, "total,en-dc,{},", self.en_dc)?;
        writeln!(out, "total,undecodable,{},", self.undecodable)?;
        for (group, counts) in self.groups() {
            for Count { value, subscribers, capabilities } in counts {
                writeln!(out, "{group},{value},{subscribers},{capabilities}")?;
            }
        }
        Ok(())
    }
}
