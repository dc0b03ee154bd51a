//! The reader that every section uses: tables and values that know where they are in the file.

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;
use std::ops::RangeInclusive;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{Fault, Parsed, quoted};
use super::{SETTINGS, values, words};

#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    entries: &'a DeTable<'a>,
    /// The key that holds this table; empty at the top of the file.
    key: &'a str,
    pub at: usize,
}

impl<'a> Table<'a> {
    pub fn root(entries: &'a DeTable<'a>) -> Table<'a> {
        Table { entries, key: "", at: 0 }
    }

    /// Refuses other keys. This comes first, so that a misspelt key is not reported as missing.
    pub fn only(self, known: &[&str]) -> Parsed<Table<'a>> {
        let unknown = self.entries.keys().filter(|key| !known.contains(&key.get_ref().as_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(self) };
        let word: &str = key.get_ref();
        let fix = match words::closest(word, known.iter().copied()) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None if SETTINGS.contains(&word) => "move it above the first [table]".into(),
            None => format!("use one of {}", known.join(", ")),
        };
        let problem = format!("unknown key {} in {}", quoted(word), self.title());
        Err(Fault::new(key.span().start, problem, fix))
    }

    pub fn value(&self, key: &'a str) -> Option<Value<'a>> {
        self.entries.get(key).map(|value| Value::new(key, value))
    }

    /// Reads a key that may be left out.
    pub fn get<T>(
        &self,
        key: &'a str,
        read: impl FnOnce(Value<'a>) -> Parsed<T>,
    ) -> Parsed<Option<T>> {
        self.value(key).map(read).transpose()
    }

    /// A key that must be there. `example` is a value for it, in TOML.
    pub fn need(&self, key: &'a str, example: &str) -> Parsed<Value<'a>> {
        self.value(key).ok_or_else(|| {
            let problem = format!("`{key}` is missing from {}", self.title());
            self.fault(problem, format!("add it, as in `{key} = {example}`"))
        })
    }

    /// The `[[key]]` tables, which may have the `known` keys.
    pub fn tables(&self, key: &'a str, known: &[&str]) -> Parsed<Vec<Table<'a>>> {
        let Some(value) = self.value(key) else { return Ok(Vec::new()) };
        let DeValue::Array(items) = value.raw else {
            let fix = "start each with a header in double brackets, such as [[goose]]";
            return Err(value.fault(format!("`{key}` must be a list of tables"), fix));
        };
        items.iter().map(|item| Value::new(key, item).table(known)).collect()
    }

    /// The `[[key]]` tables with their names, which are unique. The third is "key 3" by default.
    pub fn rules(&self, key: &'a str, known: &[&str]) -> Parsed<Vec<(String, Table<'a>)>> {
        let mut names = Unique::default();
        let mut rules = Vec::new();
        for (index, table) in self.tables(key, known)?.into_iter().enumerate() {
            let name = table.get("name", values::rule_name)?;
            let name = name.unwrap_or_else(|| format!("{key} {}", index + 1));
            names.claim(name.clone(), table.at_key("name"), || {
                (format!("two [[{key}]] rules are named {}", quoted(&name)), "rename one of them")
            })?;
            rules.push((name, table));
        }
        Ok(rules)
    }

    /// Where a key is, or the table if the key was left out.
    pub fn at_key(&self, key: &'a str) -> usize {
        self.value(key).map_or(self.at, |value| value.at)
    }

    pub fn fault(&self, problem: impl Into<String>, fix: impl Into<String>) -> Fault {
        Fault::new(self.at, problem, fix)
    }

    fn title(&self) -> String {
        match self.key {
            "" => "the policy".into(),
            key => format!("this `{key}` table"),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    pub key: &'a str,
    pub raw: &'a DeValue<'a>,
    pub at: usize,
}

impl<'a> Value<'a> {
    fn new(key: &'a str, value: &'a Spanned<DeValue<'a>>) -> Value<'a> {
        Value { key, raw: value.get_ref(), at: value.span().start }
    }

    /// A table that may have the `known` keys.
    pub fn table(self, known: &[&str]) -> Parsed<Table<'a>> {
        let (key, first) = (self.key, known.first().unwrap_or(&"key"));
        let fix = match self.raw {
            DeValue::Table(entries) => return Table { entries, key, at: self.at }.only(known),
            DeValue::Array(_) => format!("give it once, as [{key}] or `{key} = {{ ... }}`"),
            _ => format!("write it as `{key} = {{ {first} = ... }}`"),
        };
        Err(self.must_be("a table", fix))
    }

    /// A string, without the spaces that come along when it is pasted.
    pub fn text(self) -> Parsed<&'a str> {
        let text = self.raw.as_str().map(str::trim);
        text.ok_or_else(|| self.must_be("text", "put the value in double quotes"))
    }

    pub fn flag(self) -> Parsed<bool> {
        self.raw.as_bool().ok_or_else(|| self.must_be("true or false", "write either, unquoted"))
    }

    pub fn number<T>(self, range: RangeInclusive<T>) -> Parsed<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let number = self.integer().and_then(|number| T::try_from(number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            let wanted = format!("a whole number from {} to {}", range.start(), range.end());
            self.must_be(&wanted, "write a number in that range, without quotes")
        })
    }

    pub fn integer(self) -> Option<i64> {
        let integer = self.raw.as_integer()?;
        i64::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    /// One of a few words, in any case.
    pub fn word<T: Copy>(self, choices: &[(&str, T)]) -> Parsed<T> {
        let given = self.raw.as_str().unwrap_or_default();
        if let Some((_, meaning)) = choices.iter().find(|(word, _)| words::same(word, given)) {
            return Ok(*meaning);
        }
        let known = choices.iter().map(|(word, _)| *word);
        let fix = match words::closest(given, known.clone()) {
            Some(meant) => format!("did you mean \"{meant}\"?"),
            None => format!("use {}", words::list(known.map(quoted), "or")),
        };
        Err(self.fault(format!("`{}` cannot be {}", self.key, self.shown()), fix))
    }

    /// A list, or one item on its own. An empty list could mean all or nothing, so it is refused.
    pub fn list<T>(self, mut read: impl FnMut(Value<'a>) -> Parsed<T>) -> Parsed<Vec<T>> {
        match self.raw {
            DeValue::Array(items) if items.is_empty() => {
                let fix = "list what is allowed, or leave the key out to put no limit on it";
                Err(self.fault(format!("`{}` is an empty list", self.key), fix))
            }
            DeValue::Array(items) => {
                items.iter().map(|item| read(Value::new(self.key, item))).collect()
            }
            _ => Ok(vec![read(self)?]),
        }
    }

    /// A list, sorted and without repeats; `None` if it is or holds `"all"`.
    pub fn set<T: Ord>(self, read: impl Fn(Value<'a>) -> Parsed<T>) -> Parsed<Option<Vec<T>>> {
        let items =
            self.list(|item| if item.is("all") { Ok(None) } else { read(item).map(Some) })?;
        let mut items: Option<Vec<T>> = items.into_iter().collect();
        if let Some(items) = &mut items {
            items.sort();
            items.dedup();
        }
        Ok(items)
    }

    pub fn is(self, word: &str) -> bool {
        self.raw.as_str().is_some_and(|given| words::same(word, given))
    }

    pub fn must_be(self, wanted: &str, fix: impl Into<String>) -> Fault {
        self.fault(format!("`{}` must be {wanted}, not {}", self.key, self.shown()), fix)
    }

    pub fn fault(self, problem: impl Into<String>, fix: impl Into<String>) -> Fault {
        Fault::new(self.at, problem, fix)
    }

    fn shown(self) -> String {
        match (self.raw, self.integer()) {
            (DeValue::String(text), _) => quoted(text),
            (DeValue::Integer(_), Some(number)) => number.to_string(),
            (DeValue::Integer(_), None) => "a number this large".into(),
            (DeValue::Float(_), _) => "a floating-point number".into(),
            (DeValue::Boolean(flag), _) => flag.to_string(),
            (DeValue::Datetime(_), _) => "a date or time".into(),
            (DeValue::Array(_), _) => "a list".into(),
            (DeValue::Table(_), _) => "a table".into(),
        }
    }
}

/// Things that a file may declare once, and where it did.
pub(super) struct Unique<K>(HashMap<K, usize>);

impl<K> Default for Unique<K> {
    fn default() -> Self {
        Unique(HashMap::new())
    }
}

impl<K: Hash + Eq> Unique<K> {
    /// Refuses a second claim with the problem and fix from `clash`, and shows both lines.
    pub fn claim(
        &mut self,
        key: K,
        at: usize,
        clash: impl FnOnce() -> (String, &'static str),
    ) -> Parsed<()> {
        let Some(earlier) = self.0.insert(key, at) else { return Ok(()) };
        let (problem, fix) = clash();
        Err(Fault::new(at, problem, fix).against(earlier))
    }
}

/// Refuses the table that makes `count` of something, if that is more than `most`.
pub(super) fn at_most(most: u32, count: usize, what: &str, table: &Table) -> Parsed<()> {
    if count <= most as usize {
        return Ok(());
    }
    let fix = "remove some, or divide the devices between more appliances";
    Err(table.fault(format!("more than {most} {what}"), fix))
}
