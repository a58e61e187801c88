//! `capcache top`

mod report;
mod scrape;

use crate::control::client::{Client, Target};
use console::{Key, Term};
use scrape::Scrape;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

/// Shows a running appliance's rates, live. Press q to leave.
///
/// When the output is not a terminal, it prints one report as plain text.
#[derive(clap::Args)]
pub struct Args {
    /// Seconds between reports, over which rates are taken
    #[arg(long, short = 'd', value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    interval: Duration,
    /// Print this many reports as plain text, one after the other
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    #[command(flatten)]
    target: Target,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number from 0.1 to 3600")
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let client = Client::new(&args.target)?;
    let mut before = Scrape::take(&client)?;
    let dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
    if args.count.is_none() && io::stdout().is_terminal() && !dumb {
        return live(client, before, args.interval);
    }
    for index in 0..args.count.unwrap_or(1) {
        std::thread::sleep(args.interval);
        let now = Scrape::take(&client)?;
        let gap = if index == 0 { "" } else { "\n" };
        writeln!(io::stdout(), "{gap}{}", report::lines(&client, &before, &now).join("\n"))?;
        before = now;
    }
    Ok(ExitCode::SUCCESS)
}

/// Draws over the visible screen and changes no mode of it, so that any signal leaves it usable.
fn live(client: Client, mut before: Scrape, interval: Duration) -> anyhow::Result<ExitCode> {
    let (leave, left) = mpsc::channel::<()>();
    // What was on the screen scrolls into the terminal's history.
    write!(io::stdout(), "{}", "\n".repeat(Term::stdout().size().0.into()))?;
    draw(&report::lines(&client, &before, &before))?;
    std::thread::spawn(move || {
        while left.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
            let lines = match Scrape::take(&client) {
                Ok(now) => report::lines(&client, &std::mem::replace(&mut before, now), &before),
                Err(error) => vec![format!("{error:#}"), "Trying again.".into()],
            };
            if draw(&lines).is_err() {
                break;
            }
        }
    });
    while !matches!(Term::stdout().read_key_raw()?, Key::Char('q' | 'Q') | Key::Escape | Key::CtrlC)
    {
    }
    drop(leave);
    writeln!(io::stdout())?;
    Ok(ExitCode::SUCCESS)
}

fn draw(lines: &[String]) -> io::Result<()> {
    const HOME: &str = "\x1b[H";
    const ERASE_LINE: &str = "\x1b[K";
    const ERASE_BELOW: &str = "\x1b[J";
    let (rows, columns) = Term::stdout().size();
    let fitted = |line: &String| {
        line.chars().take(usize::from(columns).saturating_sub(1)).collect::<String>() + ERASE_LINE
    };
    let screen: Vec<_> = lines.iter().take(rows.into()).map(fitted).collect();
    let mut out = io::stdout().lock();
    write!(out, "{HOME}{}{ERASE_BELOW}", screen.join("\r\n"))?;
    out.flush()
}
