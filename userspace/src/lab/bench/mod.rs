//! Sends frames into one port and times them out of another.
//!
//! One thread does both. The kernel stamps each arrival and leaves it in a ring, so reading it
//! late changes no latency, and the other cores are left to the path under test.

mod matcher;
mod playback;
mod results;
mod sender;
mod storm;
mod stream;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use baywall_common::{MILLISECOND, Nanos, SECOND};

use self::matcher::Matcher;
pub use self::playback::{Pace, Playback};
pub use self::results::Measurement;
use self::sender::Sender;
pub use self::storm::Storm;
use crate::io::packet::{PacketSocket, Ring};
use crate::io::{signals, sys};
use crate::report::html::Activity;

/// A frame that takes longer than this, and than twice the budget, is lost.
const PATIENCE: Nanos = 2 * SECOND;
/// Longer than the ring keeps a frame from us.
const RING_DELAY: Nanos = 30 * MILLISECOND;
/// How much of the wait for the next frame is spent awake, since waking takes about this long.
const SPIN: Nanos = 15_000;

/// The frames to send, in order.
pub trait Frames {
    /// Puts the next frame in `frame`, and returns when it is due after the start: `None` at the
    /// end.
    fn next(&mut self, frame: &mut Vec<u8>) -> Result<Option<Nanos>>;
}

impl<I: Iterator<Item = (Nanos, Vec<u8>)>> Frames for I {
    fn next(&mut self, frame: &mut Vec<u8>) -> Result<Option<Nanos>> {
        Ok(Iterator::next(self).map(|(due, bytes)| {
            *frame = bytes;
            due
        }))
    }
}

/// The two ends of a path, and how to load it.
pub struct Bench<'a> {
    pub tx: &'a PacketSocket,
    pub rx: Ring,
    pub budget: Nanos,
    /// Sent beside the frames, and counted apart from them.
    pub storm: Option<Storm>,
    /// Filled in for the measurement, at some cost for each frame.
    pub activity: Option<Activity>,
}

impl Bench<'_> {
    /// Ends when every frame has arrived or is overdue, or soon after [`signals::stopping`].
    pub fn measure(self, frames: &mut dyn Frames) -> Result<Measurement> {
        let Bench { tx, rx, budget, storm, activity } = self;
        let patience = PATIENCE.max(budget.saturating_mul(2));
        let mut receiver = Receiver {
            ring: rx,
            matcher: Matcher::new(budget, patience),
            storm: storm.as_ref(),
            storm_received: 0,
            longest: 0,
            next_sweep: sys::now() + SECOND,
        };
        receiver.matcher.activity = activity;
        let mut sender = Sender::new(tx, frames);
        let over = AtomicBool::new(false);
        let (outcome, storm_sent) = std::thread::scope(|scope| {
            let blowing = storm.as_ref().map(|storm| scope.spawn(|| storm.blow(tx, &over)));
            let outcome = send_all(&mut sender, &mut receiver);
            over.store(true, Ordering::Relaxed);
            (outcome, blowing.map(|thread| thread.join().expect("the storm does not panic")))
        });
        outcome?;
        receiver.linger(patience);
        Measurement::new(&sender.log, receiver, storm_sent.unwrap_or(0), budget)
    }
}

struct Receiver<'a> {
    ring: Ring,
    matcher: Matcher,
    storm: Option<&'a Storm>,
    storm_received: u64,
    /// The length of the longest frame that arrived.
    longest: usize,
    next_sweep: Nanos,
}

impl Receiver<'_> {
    /// Reads a few blocks, so that a flood cannot starve the sender. False if more are waiting.
    fn catch_up(&mut self) -> bool {
        let mut arrived = |frame: &[u8], time| {
            self.longest = self.longest.max(frame.len());
            match self.storm {
                Some(storm) if storm.frame == frame => self.storm_received += 1,
                _ => self.matcher.arrived(frame, time),
            }
        };
        let done = (0..4).any(|_| !self.ring.read_block(&mut arrived));
        if done && sys::now() >= self.next_sweep {
            self.matcher.sweep(wall_clock().saturating_sub(RING_DELAY));
            self.next_sweep = sys::now() + SECOND;
        }
        done
    }

    /// Waits for the frames under way, and a moment more for duplicates.
    fn linger(&mut self, patience: Nanos) {
        let mut deadline = sys::now().saturating_add(patience);
        while sys::now() < deadline {
            if self.matcher.counts.missing() == 0 {
                deadline = deadline.min(sys::now() + RING_DELAY);
            } else if signals::stopping() {
                deadline = deadline.min(sys::now() + SECOND / 4);
            }
            if self.catch_up() {
                sys::poll(&mut [], 2 * MILLISECOND);
            }
        }
        self.catch_up();
    }
}

fn send_all(sender: &mut Sender<'_>, receiver: &mut Receiver<'_>) -> Result<()> {
    signals::wake_on_time();
    while !signals::stopping() {
        let Some(due) = sender.next_due()? else { break };
        let idle = receiver.catch_up();
        let wait = match receiver.matcher.is_full() {
            true => RING_DELAY,
            false => due.saturating_sub(sys::now()),
        };
        if wait == 0 {
            sender.send_due(&mut receiver.matcher)?;
        } else if idle && wait > 2 * SPIN {
            sys::poll(&mut [], (wait - SPIN).min(RING_DELAY));
        } else {
            // The path under test may be waiting for this core.
            std::thread::yield_now();
        }
    }
    Ok(())
}

/// `CLOCK_REALTIME`, the only clock by which the kernel stamps arrivals.
pub fn wall_clock() -> Nanos {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_nanos() as Nanos)
}
