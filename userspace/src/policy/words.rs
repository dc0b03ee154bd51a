//! Matching the words that people type, and wording what `check` tells them.

use baywall_common::{MILLISECOND, Nanos, Port, SECOND};

/// The units of a duration, largest first.
pub(super) const UNITS: [(&str, Nanos); 6] = [
    ("d", 86_400 * SECOND),
    ("h", 3_600 * SECOND),
    ("min", 60 * SECOND),
    ("s", SECOND),
    ("ms", MILLISECOND),
    ("us", 1_000),
];

/// Whether two words differ only in case and in how their parts are joined.
pub(super) fn same(one: &str, other: &str) -> bool {
    letters(one).eq(letters(other))
}

/// The known word that `given` is most likely a slip for.
pub(super) fn closest<'a>(given: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let given: String = letters(given).take(64).collect();
    let likeness = |word: &str| {
        let word: String = letters(word).collect();
        let shortened = given.len().min(word.len()) >= 3
            && (word.starts_with(&given) || given.starts_with(&word));
        let likeness = strsim::normalized_damerau_levenshtein(&given, &word);
        if shortened { likeness.max(0.6) } else { likeness }
    };
    let alike = known.map(|word| (likeness(word), word)).filter(|(likeness, _)| *likeness >= 0.6);
    alike.min_by(|one, other| other.0.total_cmp(&one.0)).map(|(_, word)| word)
}

/// The word for a meaning, from the table that reads it.
pub(super) fn name_of<T: PartialEq>(
    choices: &[(&'static str, T)],
    meaning: T,
) -> Option<&'static str> {
    choices.iter().find(|(_, choice)| *choice == meaning).map(|(word, _)| *word)
}

/// "a, b and c", with `last` in the place of "and".
pub(super) fn list(items: impl IntoIterator<Item = impl ToString>, last: &str) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    match items.split_last() {
        Some((end, rest)) if !rest.is_empty() => format!("{} {last} {end}", rest.join(", ")),
        _ => items.concat(),
    }
}

/// A duration as a policy would give it.
pub(super) fn duration(nanos: Nanos) -> String {
    match UNITS.iter().find(|(_, unit)| nanos.is_multiple_of(*unit)) {
        Some((name, unit)) => format!("{}{name}", nanos / unit),
        None => format!("{}us", nanos as f64 / 1e3),
    }
}

/// Where a rule's publisher, client or master sits.
pub(super) fn side(from: Option<Port>) -> &'static str {
    match from {
        Some(Port::Inside) => "on the inside",
        Some(Port::Outside) => "on the outside",
        None => "on either side",
    }
}

fn letters(word: &str) -> impl Iterator<Item = char> {
    word.trim().chars().filter(|c| !matches!(c, '-' | '_' | ' ')).flat_map(char::to_lowercase)
}
