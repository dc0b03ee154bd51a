//! The text of a policy. Names come from wires and files, so all text goes through here, where it
//! cannot leave its string or its comment.

use std::collections::HashMap;
use std::fmt::{Display, Write};

use baywall_common::Port;

use crate::policy::text::{is_hidden, printable};

/// Leaves room for a number within the 255 bytes of a rule's name.
const MAX_RULE_NAME: usize = 240;

#[derive(Default)]
pub(super) struct Output {
    pub text: String,
    warnings: Vec<String>,
    /// The names in use, each with the last number that was put behind it.
    names: HashMap<(&'static str, String), usize>,
}

impl Output {
    /// Starts a rule, under a name that is legal and not yet taken.
    pub fn rule(&mut self, section: &'static str, name: &str, comment: &str) {
        let name = printable(name);
        let stem = name[..name.floor_char_boundary(MAX_RULE_NAME)].trim();
        let stem = if stem.is_empty() { section } else { stem };
        let mut name = stem.to_owned();
        while self.names.contains_key(&(section, name.clone())) {
            let number = self.names.entry((section, stem.into())).or_default();
            *number += 1;
            name = format!("{stem} ({number})");
        }
        self.text.push('\n');
        self.comment(comment);
        self.line(format_args!("[[{section}]]"));
        self.string("name", &name);
        self.names.insert((section, name), 1);
    }

    pub fn comment(&mut self, text: &str) {
        self.line(format_args!("# {}", printable(text)));
    }

    pub fn string(&mut self, key: &str, value: impl Display) {
        let mut quoted = String::new();
        for character in value.to_string().chars() {
            match character {
                '"' | '\\' => quoted.extend(['\\', character]),
                _ if is_hidden(character) => quoted += &format!("\\U{:08x}", u32::from(character)),
                _ => quoted.push(character),
            }
        }
        self.line(format_args!("{key} = \"{quoted}\""));
    }

    pub fn side(&mut self, from: Option<Port>) {
        if let Some(port) = from {
            self.string("from", port.name());
        }
    }

    /// TOML as it stands: for numbers and addresses, never for names.
    pub fn line(&mut self, toml: impl Display) {
        writeln!(self.text, "{toml}").expect("a string takes any text");
    }

    pub fn warn(&mut self, warning: impl AsRef<str>) {
        self.warnings.push(printable(warning.as_ref()));
    }

    /// Each warning once, in order.
    pub fn take_warnings(&mut self) -> Vec<String> {
        let mut seen = std::collections::HashSet::new();
        self.warnings.drain(..).filter(|warning| seen.insert(warning.clone())).collect()
    }
}

/// As in "1 frame" and "2 frames".
pub(super) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
