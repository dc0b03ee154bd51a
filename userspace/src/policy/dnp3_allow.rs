//! `[[dnp3.allow]]`: the functions and points that a link may use.

use std::ops::RangeInclusive;

use toml::de::DeValue;

use super::error::Parsed;
use super::table::{Table, Value};
use super::words;

/// One rule. A field that is `None` has no limit; a list is sorted, and has no repeats or overlaps.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Allow {
    pub functions: Option<Vec<u8>>,
    pub groups: Option<Vec<u8>>,
    pub variations: Option<Vec<u8>>,
    pub indexes: Option<Vec<RangeInclusive<u32>>>,
    /// For analog outputs. A bound that was left out is infinite.
    pub values: Option<RangeInclusive<f64>>,
}

/// The application function codes of IEEE 1815, by the names that a policy gives them.
pub const DNP3_FUNCTIONS: &[(&str, u8)] = &[
    ("confirm", 0),
    ("read", 1),
    ("write", 2),
    ("select", 3),
    ("operate", 4),
    ("direct_operate", 5),
    ("direct_operate_no_ack", 6),
    ("immediate_freeze", 7),
    ("immediate_freeze_no_ack", 8),
    ("freeze_clear", 9),
    ("freeze_clear_no_ack", 10),
    ("freeze_at_time", 11),
    ("freeze_at_time_no_ack", 12),
    ("cold_restart", 13),
    ("warm_restart", 14),
    ("initialize_data", 15),
    ("initialize_application", 16),
    ("start_application", 17),
    ("stop_application", 18),
    ("save_configuration", 19),
    ("enable_unsolicited", 20),
    ("disable_unsolicited", 21),
    ("assign_class", 22),
    ("delay_measure", 23),
    ("record_current_time", 24),
    ("open_file", 25),
    ("close_file", 26),
    ("delete_file", 27),
    ("get_file_info", 28),
    ("authenticate_file", 29),
    ("abort_file", 30),
    ("activate_configuration", 31),
    ("authenticate_request", 32),
    ("authenticate_request_no_ack", 33),
    ("response", 129),
    ("unsolicited_response", 130),
    ("authenticate_response", 131),
];

const KEYS: &[&str] = &["functions", "groups", "variations", "indexes", "values"];

pub(super) fn read(link: &Table) -> Parsed<Vec<Allow>> {
    link.tables("allow", KEYS)?.iter().map(allow).collect()
}

pub(super) fn describe(rule: &Allow) -> String {
    let name = |&code| {
        words::name_of(DNP3_FUNCTIONS, code).map_or(format!("function {code}"), String::from)
    };
    let functions = rule.functions.as_ref().map(|codes| words::list(codes.iter().map(name), "and"));
    let span = |range: &RangeInclusive<u32>| match (range.start(), range.end()) {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    };
    let limits = [
        rule.groups.as_ref().map(|groups| format!("group {}", words::list(groups, "or"))),
        rule.variations.as_ref().map(|list| format!("variation {}", words::list(list, "or"))),
        rule.indexes
            .as_ref()
            .map(|list| format!("index {}", words::list(list.iter().map(span), "or"))),
        rule.values
            .as_ref()
            .map(|range| format!("values from {} to {}", range.start(), range.end())),
    ];
    let limits: Vec<String> = limits.into_iter().flatten().collect();
    let objects = if limits.is_empty() { "any object".into() } else { limits.join("; ") };
    format!("{} on {objects}", functions.as_deref().unwrap_or("every function"))
}

fn allow(table: &Table) -> Parsed<Allow> {
    let bytes = |key| table.get(key, |v| v.set(|item| item.number(0..=u8::MAX)));
    Ok(Allow {
        functions: table.get("functions", |v| v.set(function))?.flatten(),
        groups: bytes("groups")?.flatten(),
        variations: bytes("variations")?.flatten(),
        indexes: table.get("indexes", |v| v.set(index_range))?.flatten().map(merged),
        values: table.get("values", value_range)?,
    })
}

fn function(value: Value) -> Parsed<u8> {
    match value.raw.as_str().map(|text| text.trim().parse()) {
        Some(Ok(code)) => Ok(code),
        Some(Err(_)) => value.word(DNP3_FUNCTIONS),
        None => value.number(0..=u8::MAX),
    }
}

fn index_range(value: Value) -> Parsed<(u32, u32)> {
    let Some(text) = value.raw.as_str() else {
        return value.number(0..=u32::MAX).map(|index| (index, index));
    };
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok((first, last)),
        _ => Err(value.must_be("indexes or rising ranges", "write them like [\"0-2\", 7]")),
    }
}

fn merged(sorted: Vec<(u32, u32)>) -> Vec<RangeInclusive<u32>> {
    let mut ranges: Vec<RangeInclusive<u32>> = Vec::new();
    for (first, last) in sorted {
        match ranges.last_mut() {
            Some(open) if first <= open.end().saturating_add(1) => {
                *open = *open.start()..=last.max(*open.end())
            }
            _ => ranges.push(first..=last),
        }
    }
    ranges
}

fn value_range(value: Value) -> Parsed<RangeInclusive<f64>> {
    let table = value.table(&["min", "max"])?;
    let (min, max) = (table.get("min", bound)?, table.get("max", bound)?);
    let range = min.unwrap_or(f64::NEG_INFINITY)..=max.unwrap_or(f64::INFINITY);
    if range.is_empty() || min.or(max).is_none() {
        let problem = "`values` needs a `min`, a `max` or both, in that order of size";
        return Err(value.fault(problem, "write it like { min = 0, max = 500 }"));
    }
    Ok(range)
}

fn bound(value: Value) -> Parsed<f64> {
    let number = match value.raw {
        DeValue::Float(float) => float.as_str().parse().ok(),
        _ => value.integer().map(|integer| integer as f64),
    };
    let number = number.filter(|number: &f64| number.is_finite());
    number.ok_or_else(|| {
        value.must_be("a finite number", "write it like 500 or -0.5, without quotes")
    })
}
