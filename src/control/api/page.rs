//! The status page at `/`. It holds nothing about the appliance: its script asks the other routes.

use super::dispatch::Lane;
use super::operation::{Content, Operation, Route};
use super::reply::{self, Reply};
use crate::types::{Kind, Reason};
use crate::{decode, web};
use axum::http::{Method, StatusCode, header, request::Parts};
use serde_json::{Map, json};
use std::sync::LazyLock;

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = concat!(
    include_str!("page/client.js"),
    include_str!("page/overview.js"),
    include_str!("page/subscriber.js"),
    include_str!("page/inventory.js"),
    include_str!("page/main.js"),
);

static PAGE: LazyLock<String> = LazyLock::new(|| {
    let help = |reason: &Reason| (reason.name().into(), reason.help().into());
    let system = |kind: &Kind| (kind.name().into(), kind.system().name().into());
    let data = json!({
        "reasons": Reason::ALL.iter().map(help).collect::<Map<_, _>>(),
        "systemOfKind": Kind::ALL.iter().map(system).collect::<Map<_, _>>(),
        "decodedFields": decode::LINES,
    });
    web::document("capcache", SCRIPT, &data)
});

pub fn operations() -> Vec<Operation> {
    let route = Route::new(Method::GET, "/", "getPage", "Gives the status page, for a browser");
    let content = [Content::of::<String>("text/html")];
    vec![route.lane(Lane::Immediate).reply("The page.", &content, |_, _| Ok(page()))]
}

fn page() -> Reply {
    reply::whole(HTML, PAGE.as_bytes())
}

/// A browser cannot send a token with an address. The body of its 401 is the page, which asks for one.
pub fn refusal(head: &Parts, refusal: Reply) -> Reply {
    let accepted = head.headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
    let from_browser = head.method == Method::GET
        && head.uri.path() == "/"
        && accepted.is_some_and(|types| types.contains("text/html"));
    if !from_browser || refusal.status() != StatusCode::UNAUTHORIZED {
        return refusal;
    }
    let (mut refusal, (page, body)) = (refusal.into_parts().0, page().into_parts());
    refusal.headers.extend(page.headers);
    Reply::from_parts(refusal, body)
}
