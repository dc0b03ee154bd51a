//! A link's rules, in a form whose cost does not grow with their number.
//!
//! The first use of a function, group and variation merges the rules that match into a [`Grant`].
//! Each later use is one hash look-up, and a binary search for each point.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::fast::FixedState;

use super::indexes::Indexes;
use crate::policy::Allow;

/// More than any device has kinds of object. A peer that tries more only empties the cache.
const MAX_GRANTS: usize = 4096;

#[derive(Default)]
pub struct Rules {
    allow: Vec<Allow>,
    /// The functions of any rule; of a rule that names them or has no limits; of one with no limits.
    covered: Codes,
    bare: Codes,
    unconditional: Codes,
    /// What some rule names. All other groups, or variations, fare alike and share their grants.
    groups: Codes,
    variations: Codes,
    cache: Mutex<Cache>,
}

/// The grants of a link, locked for as long as one fragment is judged.
pub struct Grants<'a> {
    rules: &'a Rules,
    cache: MutexGuard<'a, Cache>,
}

/// What the rules allow one function to do with one group and variation.
#[derive(Default)]
pub struct Grant {
    /// Some rule matches.
    pub exists: bool,
    /// It holds for objects that have no index: its rule names the group, or limits no index.
    pub is_for_unindexed: bool,
    pub indexes: Indexes,
    /// The indexes that may take any value.
    pub unlimited: Indexes,
    /// Sorted by first index, and read as a tree whose root is the middle one.
    limits: Vec<Limit>,
}

impl Rules {
    pub fn new(allow: Vec<Allow>) -> Rules {
        let mut rules = Rules::default();
        for rule in &allow {
            let functions = rule.functions.as_deref();
            let Allow { groups, variations, indexes, values, .. } = rule;
            let is_unconditional =
                matches!((groups, variations, indexes, values), (None, None, None, None));
            rules.covered.add(functions);
            if is_unconditional {
                rules.unconditional.add(functions);
            }
            if is_unconditional || functions.is_some() {
                rules.bare.add(functions);
            }
            rules.groups.add(Some(groups.as_deref().unwrap_or_default()));
            rules.variations.add(Some(variations.as_deref().unwrap_or_default()));
        }
        Rules { allow, ..rules }
    }

    /// Whether the function is allowed on anything at all.
    pub fn covers(&self, function: u8) -> bool {
        self.covered.has(function)
    }

    /// Whether it is allowed in itself, as a restart must be. "Every function on group 30" is not
    /// meant to allow that.
    pub fn allows_bare(&self, function: u8) -> bool {
        self.bare.has(function)
    }

    pub fn is_unconditional(&self, function: u8) -> bool {
        self.unconditional.has(function)
    }

    pub fn grants(&self) -> Grants<'_> {
        Grants { rules: self, cache: self.cache.lock().unwrap_or_else(PoisonError::into_inner) }
    }
}

impl Grants<'_> {
    #[inline]
    pub fn get(&mut self, function: u8, group: u8, variation: u8) -> &Grant {
        let Rules { allow, groups, variations, .. } = self.rules;
        let named = |codes: &Codes, code: u8| if codes.has(code) { code.into() } else { UNNAMED };
        let key =
            u32::from(function) << 20 | named(groups, group) << 10 | named(variations, variation);
        if self.cache.len() >= MAX_GRANTS {
            self.cache.clear();
        }
        self.cache.entry(key).or_insert_with(|| {
            let has = |list: &Option<Vec<u8>>, code| list.as_ref().is_none_or(|l| l.contains(code));
            Grant::new(allow.iter().filter(|rule| {
                has(&rule.functions, &function)
                    && has(&rule.groups, &group)
                    && has(&rule.variations, &variation)
            }))
        })
    }
}

impl Grant {
    /// Whether an analog output may be set to this. A single-precision value is held to limits of
    /// the same precision, so that `max = 0.1` allows the float nearest to 0.1.
    pub fn allows_value(&self, index: (u32, u32), value: f64, is_single: bool) -> bool {
        let round = |bound: f64| if is_single { f64::from(bound as f32) } else { bound };
        let holds =
            |limit: &Limit| (round(limit.values.0)..=round(limit.values.1)).contains(&value);
        self.unlimited.covers(index) || value.is_finite() && search(&self.limits, index, &holds)
    }

    fn new<'a>(rules: impl Iterator<Item = &'a Allow>) -> Grant {
        let mut grant = Grant::default();
        let (mut all, mut unlimited) = (Vec::new(), Vec::new());
        for rule in rules {
            grant.exists = true;
            grant.is_for_unindexed |= rule.groups.is_some() || rule.indexes.is_none();
            for range in rule.indexes.as_deref().unwrap_or(&[0..=u32::MAX]) {
                let indexes = range.clone().into_inner();
                all.push(indexes);
                match rule.values.clone().map(|values| values.into_inner()) {
                    Some(values) => grant.limits.push(Limit { indexes, values, reach: 0 }),
                    None => unlimited.push(indexes),
                }
            }
        }
        grant.limits.sort_unstable_by_key(|limit| limit.indexes);
        set_reach(&mut grant.limits);
        Grant {
            indexes: Indexes::from_iter(all),
            unlimited: Indexes::from_iter(unlimited),
            ..grant
        }
    }
}

/// By function, group and variation, in one word.
type Cache = HashMap<u32, Grant, FixedState>;

/// Stands in the cache for all the groups, or variations, that no rule names.
const UNNAMED: u32 = 256;

struct Limit {
    indexes: (u32, u32),
    values: (f64, f64),
    /// The highest index in the tree below it, itself included.
    reach: u32,
}

/// A set of bytes.
#[derive(Default)]
struct Codes([u64; 4]);

impl Codes {
    /// `None` adds them all.
    fn add(&mut self, codes: Option<&[u8]>) {
        match codes {
            Some(codes) => codes.iter().for_each(|c| self.0[usize::from(c / 64)] |= 1 << (c % 64)),
            None => self.0 = [u64::MAX; 4],
        }
    }

    fn has(&self, code: u8) -> bool {
        self.0[usize::from(code / 64)] >> (code % 64) & 1 == 1
    }
}

fn set_reach(tree: &mut [Limit]) -> u32 {
    let (left, rest) = tree.split_at_mut(tree.len() / 2);
    let Some((root, right)) = rest.split_first_mut() else { return 0 };
    root.reach = root.indexes.1.max(set_reach(left)).max(set_reach(right));
    root.reach
}

/// Whether any limit that covers all of `range` holds.
fn search(tree: &[Limit], range: (u32, u32), holds: &impl Fn(&Limit) -> bool) -> bool {
    let (left, rest) = tree.split_at(tree.len() / 2);
    let Some((root, right)) = rest.split_first().filter(|(root, _)| root.reach >= range.1) else {
        return false;
    };
    search(left, range, holds)
        || root.indexes.0 <= range.0
            && (root.indexes.1 >= range.1 && holds(root) || search(right, range, holds))
}
