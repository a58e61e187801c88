//! The audit in one sentence.

use super::report::{Cause, Counts, Enquiries, Fault, Finding, Need};
use super::words::{count, list, number, percent};

pub fn verdict(
    counts: &Counts,
    enquiries: &Enquiries,
    findings: &[Finding],
    not_filled: &[Cause],
) -> (Need, String) {
    // What a core sends in an attach shows nothing of what it keeps.
    let in_attaches = findings.iter().filter(|finding| finding.fault == Fault::SendsDuringAttach);
    let due = counts.setups
        - counts.setups_rightly_without
        - in_attaches.map(|finding| finding.count).sum::<u64>();
    let lacking = counts.setups_without_capability - counts.setups_rightly_without;
    let gb_gain = counts.gb_answered.saturating_sub(counts.gb_answered_by_core);
    if counts.setups_filled + counts.setups_repaired + counts.pages_filled + gb_gain > 0 {
        return gain(counts, enquiries, gb_gain);
    }

    // An omission now and then is a deletion for a cause that this link does not show.
    let sent = due - lacking;
    let is_omission = |finding: &&Finding| match finding.fault {
        Fault::SendsSuperseded | Fault::SendsDuringAttach => false,
        Fault::Omits => finding.count * 10 > sent,
        _ => true,
    };
    if let Some(finding) = findings.iter().find(is_omission) {
        let cause = not_filled.iter().find(|cause| cause.reason != "procedure_forbids");
        let cause = cause.map_or(String::new(), |cause| format!(" (mostly {})", cause.reason));
        return (
            Need::CannotHelp,
            format!("The core {}, but capcache could supply none here{cause}.", finding.text),
        );
    }

    let mut shown = Vec::new();
    shown.extend((sent > 0).then(|| {
        format!(
            "sent the capability in {} of {} that did not rightly lack it",
            number(sent),
            count(due, "setup")
        )
    }));
    shown.extend((counts.gb_answered_by_core > 0).then(|| {
        format!("answered {}", count(counts.gb_answered_by_core, "RA-CAPABILITY-UPDATE"))
    }));
    if !shown.is_empty() && lacking * 10 <= sent {
        return (Need::No, format!("This core does not need capcache: it {}.", list(&shown)));
    }

    let sentence = if lacking > 0 {
        format!(
            "No verdict: {} lacked the capability, but for phones that could not be tied to an earlier report; check that the capture has both directions, and capture for longer.",
            count(lacking, "setup")
        )
    } else if counts.setups > 0 {
        "No verdict: every setup is of an attach, which shows nothing of what the core keeps; capture service requests too.".into()
    } else {
        "No verdict: there is no context setup or RA-CAPABILITY-UPDATE that shows what the core does.".into()
    };
    (Need::Unknown, sentence)
}

fn gain(counts: &Counts, enquiries: &Enquiries, gb_gain: u64) -> (Need, String) {
    let share = |verb: &str, part: u64, whole: u64, noun: &str| {
        (part > 0).then(|| {
            format!("{verb} {} of {} ({})", number(part), count(whole, noun), percent(part, whole))
        })
    };
    let mut deeds: Vec<_> = [
        share("fill", counts.setups_filled, counts.setups, "setup"),
        (counts.setups_repaired > 0)
            .then(|| format!("repair {}", count(counts.setups_repaired, "truncated capability"))),
        share("fill", counts.pages_filled, counts.pages, "page"),
        (gb_gain > 0).then(|| {
            format!("answer {} that the SGSN does not", count(gb_gain, "RA-CAPABILITY-UPDATE"))
        }),
        (enquiries.saved > 0).then(|| format!("save {}", count(enquiries.saved, "radio enquiry"))),
    ]
    .into_iter()
    .flatten()
    .collect();

    let is_futile = enquiries.saved == 0 && enquiries.not_saved > 0;
    if let Some(last) = deeds.last_mut().filter(|_| is_futile) {
        last.push_str(", but save no enquiry: the radio nodes enquire even when they are given the capability");
    }
    let setups = if is_futile { 0 } else { counts.setups_filled + counts.setups_repaired };
    let shares = [
        (setups, counts.setups),
        (counts.pages_filled, counts.pages),
        (gb_gain, counts.gb_requests),
    ];
    if shares.iter().any(|&(part, whole)| part > 0 && part * 100 >= whole) {
        (Need::Yes, format!("This core needs capcache, which would {}.", list(&deeds)))
    } else {
        (
            Need::Little,
            format!("This core gains little from capcache, which would {}.", list(&deeds)),
        )
    }
}
