//! The paper's frequency model of Modbus/ASCII traffic, with bounded memory and ageing.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::modbus::Role;

/// The most messages remembered. The one seen longest ago makes way.
const CAPACITY: usize = 512;
/// What one sighting adds to a message's frequency.
const SIGHTING: u32 = 16;
/// A ceiling, so that an old favourite soon yields to a new one.
const MOST: u32 = 8 * SIGHTING;
/// The frequency granted to all the messages never seen.
const UNSEEN: u32 = SIGHTING / 2;
/// Frequencies are halved after this many messages.
const HALF_LIFE: u64 = 512;
/// The address, the function code and, in most replies, the byte count.
const HEAD: usize = 3;

#[derive(Default)]
pub struct Model {
    /// In this order the messages that share a prefix are neighbours.
    messages: BTreeMap<Vec<u8>, Entry>,
    seen: u64,
    role: Option<Role>,
}

#[derive(Default)]
struct Entry {
    frequency: u32,
    last_seen: u64,
}

impl Model {
    /// The most frequent message that goes on from `prefix`, if it is at least 50% likely.
    ///
    /// Of the paper's Pr(H|D) = (h·o)/(t·d), both o and t count the messages that are as long as
    /// the prefix, which leaves h/d.
    pub fn predict(&self, prefix: &[u8]) -> Option<&[u8]> {
        let (mut best, mut h, mut d) = (None, 0, UNSEEN);
        for (message, entry) in self.continuing(prefix) {
            d += entry.frequency;
            if entry.frequency > h {
                (best, h) = (Some(&message[..]), entry.frequency);
            }
        }
        best.filter(|_| 2 * h >= d)
    }

    /// How many bytes the message that begins with `prefix` is likely to have.
    pub fn length(&self, prefix: &[u8]) -> Option<usize> {
        let by_function = Role::BOTH.map(|role| role.length(prefix));
        let alike = self.continuing(prefix.get(..HEAD)?).max_by_key(|(_, entry)| entry.last_seen);
        let by_habit = alike.map(|(message, _)| message.len());
        match by_function {
            [None, None] => by_habit,
            _ if by_habit.is_some() && by_function.contains(&by_habit) => by_habit,
            [request, response] if request == response => request,
            [None, response] if prefix[1] >= 0x80 => response,
            _ => self.role?.length(prefix),
        }
    }

    pub fn learn(&mut self, message: &[u8]) {
        self.seen += 1;
        self.role = Role::of(message).or(self.role);
        if self.seen.is_multiple_of(HALF_LIFE) {
            self.messages.values_mut().for_each(|entry| entry.frequency /= 2);
        }
        let entry = self.messages.entry(message.to_vec()).or_default();
        *entry = Entry { frequency: MOST.min(entry.frequency + SIGHTING), last_seen: self.seen };
        if self.messages.len() > CAPACITY {
            let oldest = self.messages.values().map(|entry| entry.last_seen).min();
            self.messages.retain(|_, entry| Some(entry.last_seen) != oldest);
        }
    }

    fn continuing(&self, prefix: &[u8]) -> impl Iterator<Item = (&Vec<u8>, &Entry)> {
        let later = self.messages.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        let count = later.clone().take_while(|(message, _)| message.starts_with(prefix)).count();
        later.take(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_predicts_only_what_is_at_least_half_likely() {
        let mut model = Model::default();
        [b"abcd", b"abcd", b"abel", b"axle", b"axis"].iter().for_each(|seen| model.learn(*seen));
        assert_eq!(model.predict(b"a"), None);
        assert_eq!(model.predict(b"ab"), Some(&b"abcd"[..]));
        assert_eq!(model.predict(b"abe"), Some(&b"abel"[..]));
        assert_eq!(model.predict(b"ax"), None);
        assert_eq!(model.predict(b"b"), None);
    }

    #[test]
    fn it_follows_a_change_and_stays_bounded() {
        let mut model = Model::default();
        (0..5000).for_each(|_| model.learn(b"temperature 10"));
        (0..200).for_each(|_| model.learn(b"temperature 11"));
        assert_eq!(model.predict(b"temperature"), Some(&b"temperature 11"[..]));
        for number in 0..2000u16 {
            model.learn(&number.to_be_bytes());
            model.learn(b"poll");
        }
        assert_eq!(model.messages.len(), CAPACITY);
        assert_eq!(model.predict(b"temperature"), None);
        assert_eq!(model.predict(b"po"), Some(&b"poll"[..]));
    }
}
