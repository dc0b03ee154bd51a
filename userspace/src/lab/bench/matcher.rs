//! Pairs the frames that arrive with the frames that were sent, by their bytes.
//!
//! Identical frames make that a guess, which three facts narrow: a frame cannot arrive before it
//! was sent, the frames of a stream keep their order, and none is under way for longer than the
//! patience. If several copies are still possible, an arrival counts as the oldest. That is right
//! unless a copy was lost, which is known only at the end; so its latency is kept aside until then.

#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use baywall_common::{Class, Nanos};
use foldhash::HashMap;

use super::stream;
use crate::engine::class_of;
use crate::report::html::Activity;
use crate::tally::{Latency, Tally};

/// Up to this many different frames are remembered after they arrive, for the next loop and to
/// tell a duplicate from a stranger.
const REMEMBERED: usize = 1 << 14;
/// The bytes that frames under way may take up.
const MEMORY: usize = 128 << 20;
/// About what the tables spend on a frame, beyond its bytes.
const OVERHEAD: usize = 256;
/// A real port pads a shorter frame with zeros.
const MIN_FRAME: usize = 60;

pub struct Matcher {
    budget: Nanos,
    patience: Nanos,
    contents: HashMap<Box<[u8]>, Content>,
    streams: HashMap<u64, Rc<RefCell<Stream>>>,
    classes: [Latencies; Class::COUNT],
    held: usize,
    pub counts: Counts,
    pub activity: Option<Activity>,
}

#[derive(Clone, Debug, Default)]
pub struct Counts {
    pub sent: [u64; Class::COUNT],
    pub received: [u64; Class::COUNT],
    pub bytes_received: u64,
    pub last_arrival: Nanos,
    /// Of the received, those that came after a later frame of their stream.
    pub reordered: u64,
    pub duplicated: u64,
    pub unexpected: u64,
}

/// The copies of one frame that have not arrived.
struct Content {
    class: Class,
    stream: Rc<RefCell<Stream>>,
    under_way: VecDeque<Departure>,
    /// Those that a later frame has passed: lost, unless the path reorders.
    overtaken: u64,
    last_overtaken: Nanos,
}

#[derive(Clone, Copy)]
struct Departure {
    /// Its place in its stream.
    place: u64,
    time: Nanos,
}

struct Stream {
    class: Class,
    sent: u64,
    received: u64,
    /// The place after the last that arrived.
    next: u64,
    /// Whether an arrival was ever one of several copies.
    guessed: bool,
    /// The path has been at least this fast.
    fastest: Nanos,
    /// The place of the newest copy, if the last arrival followed it closely.
    prompt: Option<u64>,
}

#[derive(Default)]
struct Latencies {
    certain: Latency,
    /// Of the guesses: from the oldest copy. Exact if their streams lost nothing.
    from_oldest: Latency,
    /// Of the guesses that were in step with the sender: from the newest copy.
    from_newest: Latency,
    /// A stream with guesses lost a frame, so `from_oldest` may be whole repeats too long.
    in_doubt: bool,
}

impl Matcher {
    pub fn new(budget: Nanos, patience: Nanos) -> Matcher {
        let (contents, streams, classes, counts) = Default::default();
        Matcher { budget, patience, contents, streams, classes, held: 0, counts, activity: None }
    }

    pub fn sent(&mut self, frame: &[u8], time: Nanos) {
        let content = match self.contents.get_mut(frame) {
            Some(content) => content,
            None => self.remember(frame),
        };
        let place = content.stream.borrow().sent;
        content.stream.borrow_mut().sent += 1;
        content.under_way.push_back(Departure { place, time });
        let class = content.class;
        self.counts.sent[class as usize] += 1;
        self.held += size_of::<Departure>();
        if let Some(activity) = &mut self.activity {
            activity.count(time, frame, class, false);
        }
    }

    pub fn arrived(&mut self, frame: &[u8], time: Nanos) {
        let mut known = false;
        for frame in unpadded(frame) {
            let Some(content) = self.contents.get_mut(frame) else { continue };
            known = true;
            let before = content.under_way.len();
            let latencies = &mut self.classes[content.class as usize];
            let in_order = content.take_in_order(time, self.patience, self.budget, latencies);
            let departure = in_order
                .or_else(|| content.take_overtaken(time, self.patience, self.budget, latencies));
            self.held -= (before - content.under_way.len()) * size_of::<Departure>();
            let Some(departure) = departure else { continue };
            if let Some(activity) = &mut self.activity {
                activity.count_arrival(departure, frame, content.class);
            }
            content.stream.borrow_mut().received += 1;
            self.counts.received[content.class as usize] += 1;
            self.counts.bytes_received += frame.len() as u64;
            self.counts.reordered += u64::from(in_order.is_none());
            self.counts.last_arrival = time;
            if content.is_settled() && self.contents.len() > REMEMBERED {
                self.contents.remove(frame);
                self.held -= frame.len() + OVERHEAD;
            }
            return;
        }
        *if known { &mut self.counts.duplicated } else { &mut self.counts.unexpected } += 1;
    }

    /// Whether the sender must wait for [`sweep`](Self::sweep) to free memory.
    pub fn is_full(&self) -> bool {
        self.held > MEMORY
    }

    /// Gives up on frames that are overdue. Every arrival up to `now` must have been seen.
    pub fn sweep(&mut self, now: Nanos) {
        let oldest = now.saturating_sub(self.patience);
        let crowded = self.contents.len() > REMEMBERED || self.is_full();
        self.held = 0;
        self.contents.retain(|frame, content| {
            let overdue = content.under_way.partition_point(|copy| copy.time < oldest);
            content.under_way.drain(..overdue);
            content.under_way.shrink_to(4 * (content.under_way.len() + 1));
            if content.last_overtaken < oldest {
                content.overtaken = 0;
            }
            let keep = !(crowded && content.is_settled());
            if keep {
                self.held +=
                    frame.len() + OVERHEAD + content.under_way.len() * size_of::<Departure>();
            }
            keep
        });
        self.streams.retain(|_, stream| {
            let keep = Rc::strong_count(stream) > 1;
            if !keep {
                stream.borrow().close(&mut self.classes);
            }
            keep
        });
    }

    /// What arrived, as `allowed`, and every latency that can be vouched for.
    pub fn finish(mut self) -> (Counts, Tally) {
        self.streams.values().for_each(|stream| stream.borrow().close(&mut self.classes));
        let mut tally = Tally::default();
        for (class, all) in Class::ALL.into_iter().zip(&self.classes) {
            let total = tally.class_mut(class);
            total.allowed = self.counts.received[class as usize];
            total.latency.add(&all.certain);
            total.latency.add(if all.in_doubt { &all.from_newest } else { &all.from_oldest });
        }
        (self.counts, tally)
    }

    fn remember(&mut self, frame: &[u8]) -> &mut Content {
        let class = class_of(frame);
        let stream = self.streams.entry(stream::key(frame, class)).or_insert_with(|| {
            let (sent, received, next, guessed, prompt) = Default::default();
            let fastest = Nanos::MAX;
            Rc::new(RefCell::new(Stream { class, sent, received, next, guessed, fastest, prompt }))
        });
        let (stream, under_way) = (Rc::clone(stream), VecDeque::new());
        self.held += frame.len() + OVERHEAD;
        let content = Content { class, stream, under_way, overtaken: 0, last_overtaken: 0 };
        self.contents.entry(frame.into()).or_insert(content)
    }
}

impl Counts {
    pub fn missing(&self) -> u64 {
        self.sent.iter().sum::<u64>() - self.received.iter().sum::<u64>()
    }
}

impl Content {
    fn is_settled(&self) -> bool {
        self.under_way.is_empty() && self.overtaken == 0
    }

    /// Returns when the copy that has arrived was sent.
    fn take_in_order(
        &mut self,
        now: Nanos,
        patience: Nanos,
        budget: Nanos,
        latencies: &mut Latencies,
    ) -> Option<Nanos> {
        let stream = &mut *self.stream.borrow_mut();
        let copies = &mut self.under_way;
        while let Some(copy) = copies.front().filter(|copy| copy.place < stream.next) {
            self.overtaken += 1;
            self.last_overtaken = copy.time;
            copies.pop_front();
        }
        // An overdue copy is still taken if no other could be meant.
        while copies.get(1).is_some_and(|next| next.time <= now) && copies[0].time + patience < now
        {
            copies.pop_front();
        }
        let possible = copies.partition_point(|copy| copy.time <= now);
        if possible == 0 {
            return None;
        }
        let (oldest, newest) = (copies[0], copies[possible - 1]);
        stream.next = oldest.place + 1;
        stream.fastest = stream.fastest.min(now - oldest.time);
        if possible == 1 {
            latencies.certain.record(now - oldest.time, 1, budget);
        } else {
            stream.guessed = true;
            latencies.from_oldest.record(now - oldest.time, 1, budget);
            // When each arrival closely follows the next departure, on a path known to be much
            // faster than the frame repeats, the older copies are lost rather than queued.
            let repeat = newest.time.saturating_sub(copies[possible - 2].time);
            let prompt = (now - newest.time).max(stream.fastest) < repeat / 4;
            if prompt && stream.prompt.is_some_and(|place| place + 1 == newest.place) {
                latencies.from_newest.record(now - newest.time, 1, budget);
            }
            stream.prompt = prompt.then_some(newest.place);
        }
        copies.pop_front().map(|copy| copy.time)
    }

    fn take_overtaken(
        &mut self,
        now: Nanos,
        patience: Nanos,
        budget: Nanos,
        latencies: &mut Latencies,
    ) -> Option<Nanos> {
        let latency = now.saturating_sub(self.last_overtaken);
        if self.overtaken == 0 || latency > patience {
            return None;
        }
        if self.overtaken == 1 {
            latencies.certain.record(latency, 1, budget);
        }
        self.overtaken -= 1;
        Some(self.last_overtaken)
    }
}

impl Stream {
    fn close(&self, classes: &mut [Latencies]) {
        classes[self.class as usize].in_doubt |= self.guessed && self.received < self.sent;
    }
}

/// The frame, then each shorter one that a port could have padded into it.
fn unpadded(frame: &[u8]) -> impl Iterator<Item = &[u8]> {
    let zeros = match frame.len() {
        MIN_FRAME => frame.iter().rev().take_while(|byte| **byte == 0).count(),
        _ => 0,
    };
    (0..=zeros).map(move |padding| &frame[..frame.len() - padding])
}
