//! What `capcache load` prints about a phase.

use super::args::{Args, Kind};
use crate::engine::{self, Counters, Gauge};
use crate::load::{Answer, Filled, Fills, Outcome};
use crate::types::{Reason, System};
use std::collections::BTreeMap;
use std::io::{self, Write};

/// What an appliance in the same process says of a phase.
#[derive(serde::Serialize)]
pub(super) struct EngineReport {
    /// By interface and reason.
    skipped: BTreeMap<&'static str, BTreeMap<&'static str, u64>>,
    gauges: BTreeMap<&'static str, u64>,
}

impl EngineReport {
    pub fn between(before: &Counters, after: &Counters) -> Self {
        let skipped = |system| {
            let count =
                |of: &Counters, reason| of.events(system, engine::Outcome::Skipped, Some(reason));
            let each = Reason::ALL
                .iter()
                .map(|&reason| (reason.name(), count(after, reason) - count(before, reason)));
            (system.interface(), each.filter(|&(_, count)| count > 0).collect())
        };
        Self {
            skipped: [System::Gprs, System::Eps, System::FiveGs].map(skipped).into(),
            gauges: Gauge::ALL.iter().map(|&gauge| (gauge.name(), after[gauge])).collect(),
        }
    }

    pub fn describe(&self, out: &mut impl Write) -> io::Result<()> {
        for (interface, reasons) in self.skipped.iter().filter(|(_, reasons)| !reasons.is_empty()) {
            let each: Vec<_> =
                reasons.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
            writeln!(out, "       skipped on {interface}: {}", each.join(", "))?;
        }
        Ok(())
    }
}

fn describe_filled(out: &mut impl Write, what: &str, counts: &Filled) -> io::Result<()> {
    let [lacking, filled, fillable] =
        [counts.lacking, counts.filled, counts.fillable].map(indicatif::HumanCount);
    write!(out, "       {what:9}  {filled} filled of {lacking} that lacked the capability")?;
    if let Some(share) = counts.share() {
        write!(out, ": {:.1}% of the {fillable} that could be", 100.0 * share)?;
    }
    writeln!(out)
}

pub(super) fn describe(
    args: &Args,
    out: &mut impl Write,
    phase: &str,
    outcome: &Outcome,
) -> io::Result<()> {
    let Outcome { started, tally, lost, seconds, .. } = outcome;
    let unit = match (phase, args.traffic) {
        ("setup", _) => "associations",
        ("teach" | "warm", _) => "subscribers",
        (_, Kind::Gb) => "requests",
        (_, Kind::GbMixed) => "frames",
        (_, kind) if kind == Kind::Other || args.repeat => "frames",
        (_, Kind::BusyHour) => "procedures",
        _ => "calls",
    };
    let number = |value: f64| indicatif::HumanCount(value as u64);
    let (rate, frames) = (number(outcome.completed_per_second), number(outcome.frames_per_second));
    write!(
        out,
        "{phase:5}  {} {unit} in {seconds:.2} s: {rate} a second",
        number(*started as f64)
    )?;
    if tally.frames != *started {
        write!(out, " ({frames} frames a second)")?;
    }
    writeln!(out)?;
    if phase == "ask" || !outcome.is_clean() {
        let [answered, unanswered, taught, wrong, lost] =
            [tally.answered, tally.unanswered, tally.taught, tally.wrong, *lost]
                .map(indicatif::HumanCount);
        writeln!(
            out,
            "       {answered} answered, {unanswered} unanswered, {taught} taught, {wrong} wrong, {lost} lost"
        )?;
    }
    if phase == "ask" && tally.fills != [Fills::default(); 2] {
        for (link, Fills { setups, pages }) in ["S1", "N2"].into_iter().zip(&tally.fills) {
            describe_filled(out, &format!("{link} setups"), setups)?;
            describe_filled(out, &format!("{link} pages"), pages)?;
        }
    }
    if let Some(time) = &outcome.latency_us {
        writeln!(
            out,
            "       round trip in µs: p50 {:.1}, p99 {:.1}, p99.9 {:.1}, max {:.1}",
            time.p50, time.p99, time.p999, time.max
        )?;
    }
    if let Some(Answer { tlli, tag, imsi, capability }) = &tally.first_answer {
        writeln!(out, "       first ACK: TLLI {tlli}, Tag {tag}, IMSI {imsi}, cause OK")?;
        writeln!(out, "       MS Radio Access Capability {capability}")?;
    }
    if let Some(frame) = &tally.first_wrong {
        writeln!(out, "       first wrong: {frame}")?;
    }
    Ok(())
}
