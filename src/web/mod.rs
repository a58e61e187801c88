//! Self-contained HTML pages: the audit's report, and the API's status page.
//!
//! A page is a script that draws with the functions of `parts.js`. Those take text and never markup,
//! and the page's Content Security Policy runs no other script and loads nothing.

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA256, digest};
use serde_json::Value;

const STYLE: &str = include_str!("parts.css");
const PARTS: &str = include_str!("parts.js");

/// A page that runs `script`, with `data` in the constant `DATA`.
pub fn document(title: &str, script: &'static str, data: &Value) -> String {
    let script = format!("{PARTS}\n{script}");
    let policy = format!(
        "default-src 'none'; script-src {}; style-src {}; img-src data:; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'",
        hash_source(&script),
        hash_source(STYLE),
    );
    let title = title.replace('&', "&amp;").replace('<', "&lt;");
    // JSON has `<` only within strings. Without one, nothing can end the element or open a comment.
    let data = data.to_string().replace('<', "\\u003c");
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="referrer" content="no-referrer">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{STYLE}</style>
</head>
<body>
<noscript><p class="banner warn">This page draws itself with JavaScript. Open it in a browser that allows that.</p></noscript>
<script id="data" type="application/json">{data}</script>
<script type="module">{script}</script>
</body>
</html>
"#
    )
}

/// What lets one inline script or style past the policy.
fn hash_source(text: &str) -> String {
    format!("'sha256-{}'", BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn markup_in_the_title_or_the_data_opens_no_element_and_the_data_is_kept() {
        let markup = "</title></script><!--<script>&amp;";
        let data = json!({markup: [markup]});
        let page = document(markup, "", &data);
        let plain = document("", "", &Value::Null);
        assert_eq!(page.matches('<').count(), plain.matches('<').count());

        let (_, rest) = page.split_once(r#"type="application/json">"#).unwrap();
        let (embedded, _) = rest.split_once("</script>").unwrap();
        assert_eq!(serde_json::from_str::<Value>(embedded).unwrap(), data);
    }
}
