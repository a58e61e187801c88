//! The records, a page at a time.

use super::call::Call;
use super::dispatch::Server;
use super::operation::{Operation, Route};
use super::reply::Problem;
use super::view;
use crate::cache::Record;
use crate::runtime::Cursor;
use axum::http::Method;
use schemars::{JsonSchema, json_schema};
use serde::Serialize;

const USUAL_PAGE: usize = 100;
const LONGEST_PAGE: usize = 10_000;

pub fn operations() -> Vec<Operation> {
    let route = Route::new(Method::GET, "/v1/subscribers", "listSubscribers", "Lists the records, a page at a time")
        .parameter_with("limit", "The most records on the page.", |_| {
            json_schema!({"type": "integer", "minimum": 1, "maximum": LONGEST_PAGE, "default": USUAL_PAGE})
        })
        .parameter::<String>("cursor", "The next_cursor of the page before. It is good until the appliance restarts.");
    vec![route.json("A page.", page)]
}

#[derive(Serialize, JsonSchema)]
struct Page {
    /// A subscriber has a record on each system. One that exists throughout is given exactly once, in no particular order.
    subscribers: Vec<view::ListItem>,
    /// Null on the last page.
    next_cursor: Option<String>,
}

/// A segment of a scan, and the first key in it that has not been given. Going on by key, not by
/// count, keeps changes between two pages from hiding or repeating other records.
#[derive(Clone, Copy, Default)]
struct Place {
    segment: Cursor,
    from: (u64, u64),
}

fn rank(record: &Record) -> (u64, u64) {
    (record.key.id(), record.key.node.0.into())
}

impl Place {
    /// `run` tells the places of one process from those of another, whose tables are in another order.
    fn text(self, run: u64) -> String {
        let Self { segment: Cursor { worker, segment }, from: (id, node) } = self;
        format!("{run:x}.{worker:x}.{segment:x}.{id:x}.{node:x}")
    }

    fn parse(text: &str, run: u64) -> Result<Self, Problem> {
        let numbers: Result<Vec<_>, _> =
            text.split('.').map(|part| u64::from_str_radix(part, 16)).collect();
        match numbers.as_deref() {
            Ok(&[given, worker, segment, id, node])
                if given == run && segment <= u32::MAX.into() =>
            {
                Ok(Self {
                    segment: Cursor { worker: worker as usize, segment: segment as usize },
                    from: (id, node),
                })
            }
            _ => Err(Problem::invalid(
                "the cursor is not one that the appliance has given since it started; begin again without one",
            )),
        }
    }
}

fn page(Server { handle, .. }: &Server, call: &Call) -> Result<Page, Problem> {
    let limit = call.number("limit", 1..=LONGEST_PAGE)?.unwrap_or(USUAL_PAGE);
    let run = handle.clock().started();
    let mut next = Some(match call.parameter::<String>("cursor")? {
        Some(text) => Place::parse(&text, run)?,
        None => Place::default(),
    });
    let mut items = Vec::new();
    while let Some(Place { segment, from }) = next {
        let (mut records, following) = handle.scan(segment)?;
        records.retain(|record| view::is_present(record) && rank(record) >= from);
        records.sort_unstable_by_key(rank);
        let room = limit - items.len();
        items.extend(records.iter().take(room).map(view::ListItem::of));
        if let Some(left) = records.get(room) {
            next = Some(Place { segment, from: rank(left) });
            break;
        }
        next = following.map(|segment| Place { segment, from: (0, 0) });
    }
    Ok(Page { subscribers: items, next_cursor: next.map(|place| place.text(run)) })
}
