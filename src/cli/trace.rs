//! `capcache trace`

use crate::control::client::{Client, Refusal, Target};
use crate::types::{Identity, Reason};
use anyhow::Context;
use serde::Deserialize;
use serde_json::Value;
use std::io::{self, BufRead, BufReader, Write};
use std::process::ExitCode;

const USUAL_FRAMES: u32 = 20;

/// Explains each decision of a running appliance, for the next frames or for one subscriber.
///
/// For a subscriber, it first says whether the capability would be supplied now, and if not, why.
/// The workers are slower while a trace runs.
#[derive(clap::Args)]
pub struct Args {
    /// Follow this subscriber: an IMSI, or tlli-, p-tmsi-, s-tmsi- or 5g-s-tmsi- and hex digits
    subscriber: Option<Identity>,
    /// Stop after this many frames [default: 20, or for a subscriber, none]
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    frames: Option<u32>,
    /// Leave out the frames that were only forwarded
    #[arg(long)]
    decisions: bool,
    /// Print each event as a line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

/// A line of `/v1/events`. Names stay text, so that a newer appliance's can be shown.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Line {
    time: String,
    worker: usize,
    frame: u64,
    interface: Option<String>,
    event: String,
    message: String,
    imsi: Option<String>,
    identity: Option<String>,
    kind: Option<String>,
    capability: Option<String>,
    reason: Option<String>,
    count: u64,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let client = Client::new(&args.target)?;
    let frames = args.frames.or(args.subscriber.is_none().then_some(USUAL_FRAMES));
    let mut path = format!("/v1/events?trace={}", !args.decisions);
    path.extend(args.subscriber.map(|identity| format!("&subscriber={identity}")));
    path.extend(frames.map(|frames| format!("&frames={frames}")));
    let events = BufReader::new(client.get(&path)?);
    let mut out = io::stdout().lock();
    if let Some(identity) = args.subscriber.filter(|_| !args.json) {
        write!(out, "{}", standing(&client, identity)?)?;
    }
    match frames {
        Some(1) => eprintln!("Tracing the next frame. Times are UTC."),
        Some(frames) => eprintln!("Tracing the next {frames} frames. Times are UTC."),
        None => eprintln!("Tracing until Ctrl-C. Times are UTC."),
    }
    for line in events.lines() {
        let mut line = line?;
        if !args.json {
            line = explain(&serde_json::from_str(&line).context("an event cannot be read")?);
        }
        writeln!(out, "{line}")?;
    }
    Ok(ExitCode::SUCCESS)
}

/// What the cache would do for a subscriber now, a line for each system.
fn standing(client: &Client, identity: Identity) -> anyhow::Result<String> {
    let subscriber: Value = match client.get_json(&format!("/v1/subscribers/{identity}")) {
        Ok(subscriber) => subscriber,
        Err(error) => {
            return match error.downcast_ref::<Refusal>() {
                Some(Refusal { status: 404, .. }) => {
                    let reason = Reason::UnknownSubscriber;
                    Ok(format!(
                        "{identity}: would not be supplied ({}). {}\n",
                        reason.name(),
                        reason.help()
                    ))
                }
                Some(Refusal { status: 409, .. }) => Ok(format!(
                    "{identity} names subscribers at several core nodes; all are followed.\n"
                )),
                _ => Err(error),
            };
        }
    };
    let imsi = subscriber["imsi"].as_str().map(|imsi| format!("imsi-{imsi}"));
    let mut text = String::new();
    for (system, context) in subscriber["systems"].as_object().into_iter().flatten() {
        let names: Vec<_> =
            imsi.as_deref().into_iter().chain(context["temporary"].as_str()).collect();
        let [verdict, reason, explanation] = ["verdict", "reason", "explanation"]
            .map(|field| context["supply"][field].as_str().unwrap_or_default());
        let outcome = match verdict {
            "yes" => "would be supplied.".into(),
            "no" => format!("would not be supplied ({reason}). {explanation}"),
            _ => format!("may be supplied. {explanation}"),
        };
        text += &format!("{} on {system}: {outcome}\n", names.join(" "));
    }
    Ok(text)
}

fn explain(line: &Line) -> String {
    if line.event == "lost" {
        return format!("{} events came too fast and were lost; some may belong here.", line.count);
    }
    let subject = [
        line.time.get(11..23).map(str::to_owned),
        (line.frame != 0).then(|| format!("frame {}/{}", line.worker, line.frame)),
        line.interface.clone(),
        Some(line.message.clone()).filter(|message| !message.is_empty()),
        line.imsi.as_ref().map(|imsi| format!("imsi-{imsi}")),
        line.identity.clone(),
    ];
    let capability = match (&line.kind, &line.capability) {
        (Some(kind), Some(hex)) => format!("the {kind} capability ({} octets)", hex.len() / 2),
        (Some(kind), None) => format!("the {kind} capability"),
        (None, _) => "the capability".into(),
    };
    let action = match (line.event.as_str(), &line.reason) {
        ("learned" | "deleted", _) => format!("{} {capability}", line.event),
        ("answered", None) => format!("answered with {capability}"),
        ("answered", Some(_)) => "answered without a capability".into(),
        ("enriched", _) => format!("enriched with {capability}"),
        (other, _) => other.into(),
    };
    let cause = line.reason.as_ref().map_or(".".into(), |name| {
        let known = Reason::ALL.iter().find(|reason| reason.name() == name);
        format!(" ({name}). {}", known.map_or("", |reason| reason.help()))
    });
    let subject: Vec<_> = subject.into_iter().flatten().collect();
    format!("{}: {action}{cause}", subject.join(" "))
}
