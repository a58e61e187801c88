//! The text of one screen, from two readings. It fits 80 columns.

use super::scrape::{Labels, Sample, Scrape};
use indicatif::{BinaryBytes, HumanCount};
use std::fmt::Display;
use std::time::{Duration, SystemTime};

const STARTED: &str = "process_start_time_seconds";
const MOST_REASONS: usize = 8;
const MOST_RADIO_NODES: usize = 8;

struct Interval<'a> {
    before: &'a Scrape,
    now: &'a Scrape,
}

pub fn lines(place: &impl Display, before: &Scrape, now: &Scrape) -> Vec<String> {
    let interval = Interval { before, now };
    let sections = [
        interval.summary(place),
        interval.radio_nodes(),
        interval.ports(),
        interval.links(),
        interval.misses(),
        interval.workers(),
    ];
    let sections: Vec<_> = sections.into_iter().filter(|section| !section.is_empty()).collect();
    sections.join(&String::new())
}

fn count(value: f64) -> String {
    HumanCount(value.round() as u64).to_string()
}

fn percent(part: f64, whole: f64) -> String {
    if whole > 0.0 { format!("{:.1}%", 100.0 * part / whole) } else { "-".into() }
}

/// The first column is set left, and the others right. Without rows there is no table.
fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let rows: Vec<_> = std::iter::once(header.map(str::to_owned)).chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: [usize; N] =
        std::array::from_fn(|column| width(column).max(if column == 0 { 6 } else { 9 }));
    let line = |row: &[String; N]| {
        let rest: String = row
            .iter()
            .zip(widths)
            .skip(1)
            .map(|(cell, width)| format!("  {cell:>width$}"))
            .collect();
        format!("{:<1$}{rest}", row[0], widths[0])
    };
    rows.iter().filter(|_| rows.len() > 1).map(line).collect()
}

impl Interval<'_> {
    /// Each second. It is 0 across a restart, which sets the counters back.
    fn rate(&self, name: &str, labels: Labels) -> f64 {
        let seconds = (self.now.at - self.before.at).as_secs_f64();
        if seconds == 0.0 || self.now.sum(STARTED, &[]) != self.before.sum(STARTED, &[]) {
            return 0.0;
        }
        (self.now.sum(name, labels) - self.before.sum(name, labels)).max(0.0) / seconds
    }

    fn summary(&self, place: &impl Display) -> Vec<String> {
        let total = |name| self.now.sum(name, &[]);
        let about = |label| self.now.values("build_info", label).concat();
        let clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let up = humantime::format_duration(Duration::from_secs((clock - total(STARTED)) as u64));
        let ready = if total("ready") > 0.0 { "ready" } else { "NOT READY" };
        let memory = total("process_resident_memory_bytes") + total("hugepage_bytes");
        let mut lines = vec![
            format!(
                "capcache {}, {}, {ready}, up {up}, at {place}",
                about("version"),
                about("mode")
            ),
            format!(
                "Subscribers: {} of {}. Distinct capabilities: {}, in {}.",
                count(total("subscribers")),
                count(total("capacity")),
                count(total("capabilities")),
                BinaryBytes(total("capability_bytes") as u64),
            ),
            format!(
                "Memory: {}. Mbufs in use: {} of {}.",
                BinaryBytes(memory as u64),
                count(total("mbufs_in_use")),
                count(total("mbufs"))
            ),
        ];
        let alarms = self.now.alarms.iter();
        lines.extend(alarms.map(|(name, cause)| {
            format!("ALARM {name}: {}", cause.as_deref().unwrap_or_default())
        }));
        lines
    }

    fn radio_nodes(&self) -> Vec<String> {
        let row = |node: &Sample| {
            let (address, vlan) = (node.label("address"), node.label("vlan"));
            let labels = &[("address", address), ("vlan", vlan)];
            let limit = self.now.find("radio_node_growth_limit_bytes", labels).next();
            [
                if vlan == "0" { address.into() } else { format!("{address} vlan {vlan}") },
                node.label("cause").into(),
                limit.map_or("any".into(), |limit| count(limit.value)),
                node.label("fragments").into(),
                count(node.value),
            ]
        };
        let shown = self.now.find("radio_node_backoff_seconds", &[]).take(MOST_RADIO_NODES);
        let mut lines =
            table(["BACKED OFF", "CAUSE", "MAX OCTETS", "FRAGMENTS", "SECONDS"], shown.map(row));
        let others = self.now.sum("backed_off_radio_nodes", &[]) - MOST_RADIO_NODES as f64;
        if others > 0.0 {
            lines.push(format!("and {} more; the status page lists them all", count(others)));
        }
        lines
    }

    fn ports(&self) -> Vec<String> {
        let row = |port: &str| {
            let labels = &[("port", port)];
            let rate = |name| self.rate(name, labels);
            let link = if self.now.sum("port_link_up", labels) > 0.0 { "" } else { " DOWN" };
            [
                format!("{port}{link}"),
                count(rate("port_received_frames_total")),
                count(rate("port_sent_frames_total")),
                format!("{:.1}", rate("port_received_bytes_total") * 8e-6),
                format!("{:.1}", rate("port_sent_bytes_total") * 8e-6),
                count(rate("port_missed_frames_total")),
                count(rate("port_errors_total")),
            ]
        };
        let header = ["PORT", "RX/s", "TX/s", "RX Mbit/s", "TX Mbit/s", "DROPPED/s", "ERRORS/s"];
        table(header, self.now.values("port_link_up", "port").into_iter().map(row))
    }

    fn links(&self) -> Vec<String> {
        let row = |interface: &str| {
            let link = ("interface", interface);
            let [hits, misses] =
                ["hits_total", "misses_total"].map(|name| self.rate(name, &[link]));
            let events = |event| count(self.rate("events_total", &[link, ("event", event)]));
            [
                interface.into(),
                count(hits),
                count(misses),
                percent(hits, hits + misses),
                events("learned"),
                events("deleted"),
                count(self.now.sum("hits_total", &[link])),
            ]
        };
        let header =
            ["LINK", "HITS/s", "MISSES/s", "HIT RATE", "LEARNED/s", "DELETED/s", "ALL HITS"];
        table(header, self.now.values("hits_total", "interface").into_iter().map(row))
    }

    fn misses(&self) -> Vec<String> {
        let mut misses = Vec::new();
        for interface in self.now.values("misses_total", "interface") {
            for reason in self.now.values("misses_total", "reason") {
                let labels = &[("interface", interface), ("reason", reason)];
                misses.push((
                    self.rate("misses_total", labels),
                    self.now.sum("misses_total", labels),
                    format!("{interface} {reason}"),
                ));
            }
        }
        misses.retain(|(_, total, _)| *total > 0.0);
        misses.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.total_cmp(&a.1)));
        let rows = misses
            .into_iter()
            .take(MOST_REASONS)
            .map(|(rate, total, name)| [name, count(rate), count(total)]);
        table(["REASON", "MISSES/s", "ALL MISSES"], rows)
    }

    fn workers(&self) -> Vec<String> {
        let row = |worker: &str| {
            let labels = &[("worker", worker)];
            let rate = |name| self.rate(name, labels);
            [
                worker.into(),
                count(rate("ran_received_frames_total") + rate("core_received_frames_total")),
                percent(rate("polls_total") - rate("idle_polls_total"), rate("polls_total")),
                count(rate("tx_dropped_frames_total")),
                count(rate("ring_full_total")),
                count(self.now.sum("connections", labels)),
            ]
        };
        let header = ["WORKER", "RX/s", "BUSY POLLS", "TX DROPPED/s", "RING FULL/s", "CONNECTIONS"];
        table(header, self.now.values("polls_total", "worker").into_iter().map(row))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Instant;

    #[test]
    fn rates_are_differences_over_time_and_a_restart_shows_none() {
        let start = Instant::now();
        let scrape = |seconds, started, hits, misses| {
            let text = format!(
                "{STARTED} {started}\n\
                 capcache_hits_total{{interface=\"gb\"}} {hits}\n\
                 capcache_misses_total{{interface=\"gb\",reason=\"no_imsi\"}} {misses}\n"
            );
            Scrape::parse(&text, start + Duration::from_secs(seconds))
        };
        let rows = |now| {
            let lines = lines(&"here", &scrape(0, 1, 1000, 10), &now).into_iter();
            let squeezed = lines.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
            squeezed.filter(|line| line.starts_with("gb")).collect::<Vec<_>>()
        };
        assert_eq!(
            rows(scrape(2, 1, 7000, 2010)),
            ["gb 3,000 1,000 75.0% 0 0 7,000", "gb no_imsi 1,000 2,010"]
        );
        assert_eq!(rows(scrape(2, 2, 7000, 0)), ["gb 0 0 - 0 0 7,000"]);
    }
}
