//! TOML syntax, and fixes for the slips that people make in it.

use toml::de::DeTable;

use super::error::{Fault, Parsed, line_at};

pub(super) fn parse(text: &str) -> Parsed<DeTable<'_>> {
    DeTable::parse(text).map(|document| document.into_inner()).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let problem = format!("not valid TOML: {}", error.message());
        Fault::new(at, problem, fix(line_at(text, at).1.trim(), error.message()))
    })
}

fn fix(line: &str, message: &str) -> &'static str {
    let code = line.split('#').next().unwrap_or_default();
    let key = code.split('=').next().unwrap_or_default().trim();
    if line.contains('\r') {
        "save the file with LF or CRLF line endings"
    } else if message.contains("duplicate") {
        "give each key once in a table, and start each rule with its own header, such as [[goose]]"
    } else if message.contains("recurs") {
        "nest lists and tables less deeply; a policy needs only a few levels"
    } else if code.contains(['“', '”', '„', '‘', '’']) {
        "replace the curly quotes with straight ones"
    } else if code.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "replace the non-breaking spaces with plain ones"
    } else if code.contains('\\') {
        "write paths with forward slashes"
    } else if code.starts_with("```") {
        "remove the ``` lines that came along from a web page or a message"
    } else if code.starts_with('<') {
        "give a policy in TOML; this looks like XML"
    } else if matches!(key, "appid" | "ethertype") {
        "write the number in hexadecimal, with 0x in front"
    } else {
        "write `key = value` on each line, with text and addresses in double quotes, numbers \
         without leading zeros, and # before a comment"
    }
}
