//! The route that streams decisions.

use super::call::Call;
use super::dispatch::{Lane, Server};
use super::operation::{Content, Operation, Route};
use super::reply::{JSON_LINES, Problem, Reply};
use super::watchers::Line;
use crate::engine::Detail;
use crate::types::Identity;
use axum::http::Method;
use schemars::json_schema;

const MOST_FRAMES: usize = 100_000;

pub fn operations() -> Vec<Operation> {
    let route =
        Route::new(Method::GET, "/v1/events", "streamEvents", "Streams decisions as they are made")
            .lane(Lane::Watching)
            .parameter::<Identity>(
                "subscriber",
                "Only this subscriber's events, under any of its identities.",
            )
            .parameter::<bool>("trace", "Also a forwarded event for each other frame or message.")
            .parameter_with(
                "frames",
                "End after the events of this many frames.",
                |_| json_schema!({"type": "integer", "minimum": 1, "maximum": MOST_FRAMES}),
            );
    let lines = [Content::of::<Line>(JSON_LINES)];
    vec![route.reply("JSON Lines. The schema is that of one line.", &lines, stream)]
}

fn stream(server: &Server, call: &Call) -> Result<Reply, Problem> {
    let trace = call.parameter("trace")?.unwrap_or(false);
    server.watchers.add(
        if trace { Detail::Trace } else { Detail::Events },
        call.parameter("subscriber")?,
        call.number("frames", 1..=MOST_FRAMES)?,
    )
}
