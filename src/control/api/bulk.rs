//! Export, import, inventory and audit.

use super::call::Call;
use super::dispatch::{Lane, Server};
use super::operation::{Content, Operation, Route};
use super::reply::{self, JSON_LINES, Piece, Problem, Reply};
use crate::audit;
use crate::cache::Record;
use crate::exchange::{Filter, Format, Inventory, Reader, Report, Skipped, Writer};
use crate::runtime::{Cursor, Handle, Stopped};
use crate::types::{Kind, System};
use axum::body::Bytes;
use axum::http::{Method, StatusCode};
use schemars::{JsonSchema, json_schema};
use serde::Serialize;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use tokio::sync::mpsc::Sender;

const CSV: &str = "text/csv";

pub fn operations() -> Vec<Operation> {
    let route = |method, path, id, summary| Route::new(method, path, id, summary).lane(Lane::Bulk);
    vec![
        route(Method::GET, "/v1/export", "export", "Streams every record that has a capability")
            .parameter_with("format", "JSON Lines or CSV.", |_| {
                json_schema!({"type": "string", "enum": ["jsonl", "csv"], "default": "jsonl"})
            })
            .reply(
                "CSV, or JSON Lines whose schema is that of one line. A response that is cut short lacks its last chunk.",
                &[Content::of::<ExportLine>(JSON_LINES), Content::of::<String>(CSV)],
                export,
            ),
        route(Method::POST, "/v1/import", "import", "Sets the capabilities of a file's rows, or none if a row is invalid")
            .body(Content::of::<String>(JSON_LINES))
            .body(Content::of::<String>(CSV))
            .json("What became of the rows.", import),
        route(Method::GET, "/v1/inventory", "getInventory", "Counts subscribers by RAT, band and device type")
            .parameter::<Vec<String>>("band", "Such as n78 or b20.")
            .parameter::<Vec<String>>("rat", "Such as nr or eutra.")
            .parameter::<Vec<String>>("tac", "The first 8 digits of an IMEI.")
            .parameter::<Vec<System>>("system", "Only the records of these systems.")
            .parameter_with("en_dc", "Only subscribers with EN-DC.", |_| json_schema!({"type": "boolean", "enum": [true]}))
            .json("The counts.", inventory),
        route(Method::GET, "/v1/audit", "getAudit", "Says what an inline appliance would have done for the traffic that a tap has seen")
            .parameter::<bool>("imsi", "Name the subscribers in the examples of faults.")
            .json("The report.", audit),
    ]
}

/// One subscriber on one system.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "it describes what `Writer` writes")]
struct ExportLine {
    imsi: Option<String>,
    imeisv: Option<String>,
    temporary: Option<String>,
    unconfirmed: bool,
    /// Hex, by kind.
    capabilities: BTreeMap<Kind, String>,
}

#[derive(Serialize, JsonSchema)]
struct Imported {
    imported: u64,
    skipped: Skipped,
}

/// Every record, a segment at a time.
fn segments(handle: &Handle) -> impl Iterator<Item = Result<Vec<Record>, Stopped>> {
    let mut next = Some(Cursor::default());
    std::iter::from_fn(move || {
        let scanned = handle.scan(next.take()?);
        Some(scanned.map(|(records, following)| {
            next = following;
            records
        }))
    })
}

/// Runs a walk over all records in a thread that yields to the journal's, and to a worker on its core.
fn in_background<T: Send>(walk: impl FnOnce() -> T + Send) -> Result<T, Problem> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("api-walk".into());
        let started = thread.spawn_scoped(scope, || {
            crate::memory::lower_thread_priority();
            walk()
        });
        started.map_err(Problem::internal)?.join().map_err(|_| Problem::internal("the walk failed"))
    })
}

/// A response's body. Writing waits for the client, and fails once it has gone.
struct Sink(Sender<Piece>);

impl Sink {
    fn send(&self, piece: Piece) -> io::Result<()> {
        self.0.blocking_send(piece).map_err(|_| ErrorKind::BrokenPipe.into())
    }
}

impl Write for Sink {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        self.send(Piece::Octets(Bytes::copy_from_slice(octets)))?;
        Ok(octets.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn export(server: &Server, call: &Call) -> Result<Reply, Problem> {
    let (format, content_type) = match call.parameter::<String>("format")?.as_deref() {
        None | Some("jsonl") => (Format::JsonLines, JSON_LINES),
        Some("csv") => (Format::Csv, CSV),
        Some(_) => return Err(Problem::invalid("format is jsonl or csv")),
    };
    let ((sender, reply), handle) = (reply::streamed(content_type), server.handle.clone());
    let turn = call.turn.clone();
    let walk = move || -> io::Result<()> {
        let _turn = turn;
        let mut writer = Writer::new(Sink(sender), format);
        for records in segments(&handle) {
            let records = records.map_err(io::Error::other)?;
            records.iter().try_for_each(|record| writer.write(record))?;
        }
        writer.finish()?.send(Piece::End)
    };
    tokio::task::spawn_blocking(|| in_background(walk));
    Ok(reply)
}

/// Nothing is written until all of the body is read and has room in the store.
fn import(server: &Server, call: &Call) -> Result<Imported, Problem> {
    // The limit on a body would not bound what it unpacks to.
    if call.body.starts_with(b"\x1f\x8b") {
        return Err(Problem::unsupported(
            "the body is compressed; unpack it, or use capcache import",
        ));
    }
    let mut reader = Reader::new(&call.body[..]);
    let (mut changes, mut imported) = (Vec::new(), 0);
    for entry in &mut reader {
        let entry =
            entry.map_err(|cause| Problem::invalid(format!("{cause}; nothing was imported")))?;
        entry.changes(server.handle.store(), &mut changes)?;
        imported += 1;
    }
    server.write(changes)?;
    Ok(Imported { imported, skipped: reader.skipped().clone() })
}

fn audit(server: &Server, call: &Call) -> Result<audit::Report, Problem> {
    let with_imsis = call.parameter("imsi")?.unwrap_or(false);
    let live = server.audit.as_ref().ok_or_else(|| {
        let detail = "only an appliance with mode = \"tap\" and tap.audit on keeps an audit; capcache audit also reads captures";
        Problem::new(StatusCode::CONFLICT, "no_audit", detail)
    })?;
    let mut report = live.report()?;
    if !with_imsis {
        report.remove_imsis();
    }
    Ok(report)
}

fn inventory(server: &Server, call: &Call) -> Result<Report, Problem> {
    let filter = Filter::from_pairs(call.query.iter().cloned()).map_err(Problem::invalid)?;
    in_background(|| {
        let mut inventory = Inventory::new(filter);
        for records in segments(&server.handle) {
            records?.iter().for_each(|record| inventory.add(record, &server.memo));
        }
        Ok(inventory.report())
    })?
}
