use super::families::families;
use super::hit_rate::MISSES;
use super::{Snapshot, exposition};
use crate::engine::{Counter, Counters, Outcome};
use crate::types::{Reason, System};
use std::fmt::Write;

const MARK: &str = "cargo test --lib metrics -->\n";

fn reference() -> String {
    let mut text = String::from("\n| Metric | Labels | Meaning |\n|---|---|---|\n");
    for family in families(&Snapshot::default()) {
        let labels = family.labels.join(", ");
        writeln!(text, "| `{}` | {labels} | {} |", family.name, family.help).unwrap();
    }
    text +=
        "\n### Causes of a back-off\n\n| Cause | What came of the enriched message |\n|---|---|\n";
    for harm in crate::engine::Harm::ALL {
        writeln!(text, "| `{}` | {} |", harm.name(), harm.help()).unwrap();
    }
    text += "\n### Router events\n\n| Event | Meaning |\n|---|---|\n";
    for event in crate::router::RouterEvent::ALL {
        writeln!(text, "| `{}` | {} |", event.name(), event.help()).unwrap();
    }
    text += "\n### Reasons\n\n| Reason | Miss | Meaning |\n|---|---|---|\n";
    for reason in Reason::ALL {
        let miss = if MISSES.contains(reason) { "yes" } else { "" };
        writeln!(text, "| `{}` | {miss} | {} |", reason.name(), reason.help()).unwrap();
    }
    text
}

#[test]
fn the_manual_lists_what_is_declared() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/monitoring.md");
    let page = std::fs::read_to_string(path).unwrap();
    let (prose, _) = page.split_once(MARK).unwrap();
    let wanted = format!("{prose}{MARK}{}", reference());
    if std::env::var_os("CAPCACHE_UPDATE_DOCS").is_some() {
        return std::fs::write(path, wanted).unwrap();
    }
    assert!(
        page == wanted,
        "docs/monitoring.md is out of date; run: CAPCACHE_UPDATE_DOCS=1 cargo test --lib metrics"
    );
}

#[test]
fn links_are_summed_over_workers_and_a_negative_answer_is_a_miss() {
    let mut worker = Counters::default();
    worker[Counter::Polls] = 10_000_000_000_000;
    worker.count(System::Gprs, Outcome::Answered, None, 5);
    worker.count(System::Gprs, Outcome::Answered, Some(Reason::UnknownSubscriber), 3);
    worker.count(System::Gprs, Outcome::Skipped, Some(Reason::UnknownSubscriber), 1);
    worker.count(System::Eps, Outcome::Skipped, Some(Reason::HasCapability), 7);
    let snapshot = Snapshot {
        workers: vec![worker; 2],
        alarms: vec![("disk", Some("full".into())), ("peer", None)],
        process: "Name:\tcapcache\nVmRSS:\t      12 kB\n".into(),
        ..Snapshot::default()
    };
    let text = exposition(&snapshot);
    for line in [
        r#"capcache_hits_total{interface="gb"} 10"#,
        r#"capcache_misses_total{interface="gb",reason="unknown_subscriber"} 8"#,
        r#"capcache_events_total{interface="s1",event="skipped",reason="has_capability"} 14"#,
        r#"capcache_polls_total{worker="1"} 10000000000000"#,
        r#"capcache_alarm{name="disk"} 1"#,
        r#"capcache_alarm{name="peer"} 0"#,
        "process_resident_memory_bytes 12288",
    ] {
        assert!(text.lines().any(|own| own == line), "{line}");
    }
    assert!(!text.contains(r#"misses_total{interface="s1",reason="has_capability"}"#));
}
