//! A report as one HTML page that needs nothing else.

use super::report::Report;
use crate::web;

pub fn html(report: &Report) -> serde_json::Result<String> {
    Ok(web::document("capcache audit", include_str!("report.js"), &serde_json::to_value(report)?))
}
