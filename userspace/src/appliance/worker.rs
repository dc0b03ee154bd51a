//! A worker: the thread that serves one receive queue of both ports.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, TryRecvError};

use baywall_common::decide::Arrival;
use baywall_common::tables::Lane;
use baywall_common::{Cause, Class, MILLISECOND, Nanos, Port, Reason, SECOND};

use super::journal::Journal;
use super::pace::Pace;
use crate::engine::{Engine, Rules, Sink};
use crate::io::sys;
use crate::io::thread::{Bell, set_realtime};
use crate::io::xsk::Queue;
use crate::policy::Poll;
use crate::record::Detail;
use crate::tally::Tally;

/// The frames taken from one ring before the others get a turn, by lane.
const BATCH: [u32; Lane::ALL.len()] = [32, 32, 16];
/// The rounds of GOOSE and SV after which the last lane gets a turn, however busy they are.
const ROUNDS: usize = 8;
/// The lowest, so that threaded interrupts, which bring the frames, still come first.
const REALTIME: u8 = 1;
/// How soon a port that had no room is tried again.
const RETRY: Nanos = MILLISECOND / 10;

pub enum Order {
    Reload(Arc<Rules>),
    /// Swap this empty tally for the worker's own.
    Report(Box<Tally>),
}

/// Every order is answered.
pub enum Answer {
    /// The rules that it had, so that they are freed on another thread.
    Reloaded(Arc<Rules>),
    /// With each port's buffers: all, and free.
    Report(Box<Tally>, [(u32, u32); 2]),
}

/// It ends when the sender of its orders is dropped.
pub struct Worker {
    pub engine: Engine,
    pub rules: Arc<Rules>,
    /// By port.
    pub queues: [Queue; 2],
    pub journal: Journal,
    pub bell: Arc<Bell>,
    pub orders: mpsc::Receiver<Order>,
    pub answers: mpsc::SyncSender<Answer>,
}

/// What the worker's loop keeps from one round to the next.
#[derive(Default)]
struct Progress {
    /// The class of each frame of this batch that was let through, and when XDP saw it.
    passed: Vec<(Class, Nanos)>,
    /// The drops that the kernel had counted at the last report, by lane.
    dropped: [u64; Lane::ALL.len()],
}

struct Transmitters<'a>([&'a mut crate::io::xsk::Transmitter; 2]);

impl Sink for Transmitters<'_> {
    fn send(
        &mut self,
        port: Port,
        write: impl FnOnce(&mut [u8]) -> Result<usize, Cause>,
    ) -> Result<(), Cause> {
        self.0[port as usize].send(write)
    }
}

impl Worker {
    pub fn run(mut self) {
        let sockets =
            self.queues.iter().flat_map(|queue| Lane::ALL.map(|lane| queue.receiver.socket(lane)));
        let mut waits: Vec<_> =
            [self.bell.as_fd()].into_iter().chain(sockets).map(sys::readable).collect();
        let mut progress = Progress::default();
        let (mut pace, mut is_realtime) = (Pace::default(), false);
        loop {
            let woken = sys::now();
            let had_frames = self.round(&mut progress);
            if self.engine.deadline() <= woken {
                self.engine.poll(
                    woken,
                    &mut Transmitters(self.queues.each_mut().map(|queue| &mut queue.transmitter)),
                );
            }
            let is_flushed = self.flush();
            self.journal.log(&mut self.engine.record);
            match self.orders.try_recv() {
                Ok(order) => {
                    self.obey(order, &mut progress);
                    continue;
                }
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => break,
            }

            pace.note(woken, if had_frames { sys::now() } else { woken });
            let ports = self.rules.policy().ports.as_ref();
            let is_polling = ports.is_some_and(|ports| ports.poll == Poll::Busy);
            let is_light = !is_polling && !pace.is_loaded();
            if is_light != is_realtime
                && ports.is_some_and(|ports| ports.realtime_priority.is_none())
            {
                is_realtime = is_light;
                set_realtime(is_realtime.then_some(REALTIME)).ok();
            }
            if had_frames {
                continue;
            }
            if is_polling || pace.should_spin(woken) {
                self.queues.iter().for_each(|queue| queue.receiver.wake_driver());
                std::thread::yield_now();
            } else {
                let longest = if is_flushed { SECOND } else { RETRY };
                sys::poll(&mut waits, self.engine.deadline().saturating_sub(woken).min(longest));
                if waits[0].revents != 0 {
                    self.bell.silence();
                }
            }
        }
        // The devices learn at once that their connections are gone.
        self.engine.finish(
            sys::now(),
            &mut Transmitters(self.queues.each_mut().map(|queue| &mut queue.transmitter)),
        );
        self.flush();
        self.journal.submit(&mut self.engine.record);
    }

    /// Trips go first. False if no frame was waiting.
    fn round(&mut self, progress: &mut Progress) -> bool {
        let mut had_frames = false;
        for _ in 0..ROUNDS {
            let taken = [Lane::Goose, Lane::Sv].map(|lane| self.serve(lane, progress));
            had_frames |= taken != [0; 2];
            if taken[0] < BATCH[0] && taken[1] < BATCH[1] {
                break;
            }
        }
        self.serve(Lane::Rest, progress) > 0 || had_frames
    }

    /// Takes a batch from each port through to transmission. Returns the size of the larger.
    fn serve(&mut self, lane: Lane, progress: &mut Progress) -> u32 {
        if !self.queues.iter().any(|queue| queue.receiver.has_frames(lane)) {
            return 0;
        }
        let [inside, outside] = &mut self.queues;
        let mut sink = Transmitters([&mut inside.transmitter, &mut outside.transmitter]);
        let (now, mut most) = (sys::now(), 0);
        for (receiver, port) in
            [&mut inside.receiver, &mut outside.receiver].into_iter().zip(Port::BOTH)
        {
            most = most.max(receiver.receive(lane, BATCH[lane as usize], |stamped| {
                let Some((stamp, frame)) = stamped.split_first_chunk() else { return };
                let verdict = self.engine.process(frame, Arrival::On(port), now, &mut sink);
                if verdict.denial.is_none() {
                    progress.passed.push((verdict.class, Nanos::from_ne_bytes(*stamp)));
                }
            }));
        }
        self.flush();
        let (sent, budget) = (sys::now(), self.rules.policy().budget);
        for (class, received) in progress.passed.drain(..) {
            self.engine.record.tally.class_mut(class).latency.record(
                sent.saturating_sub(received),
                1,
                budget,
            );
        }
        most
    }

    /// False if frames still wait for a port.
    fn flush(&mut self) -> bool {
        let mut is_flushed = true;
        for (queue, port) in self.queues.iter_mut().zip(Port::BOTH) {
            is_flushed &= queue.transmitter.flush();
            for _ in 0..queue.transmitter.take_lost() {
                let message = || {
                    Detail::new(format!(
                        "the {} port did not take a frame: it is down or full, or its MTU is too small",
                        port.name()
                    ))
                };
                self.engine.record.deny(Reason::TxFailed, sys::now(), message);
            }
        }
        is_flushed
    }

    fn obey(&mut self, order: Order, progress: &mut Progress) {
        let answer = match order {
            Order::Reload(rules) => {
                let mut sink =
                    Transmitters(self.queues.each_mut().map(|queue| &mut queue.transmitter));
                self.engine.reload(rules.clone(), sys::now(), &mut sink);
                Answer::Reloaded(std::mem::replace(&mut self.rules, rules))
            }
            Order::Report(mut tally) => {
                self.count_overflow(progress);
                std::mem::swap(&mut *tally, &mut self.engine.record.tally);
                Answer::Report(tally, self.queues.each_mut().map(Queue::buffers))
            }
        };
        self.answers.try_send(answer).ok();
    }

    /// These frames were never seen, so their lane must stand for their class.
    fn count_overflow(&mut self, progress: &mut Progress) {
        for (lane, class) in Lane::ALL.into_iter().zip([Class::Goose, Class::Sv, Class::Other]) {
            let total = self.queues.iter().map(|queue| queue.receiver.dropped(lane)).sum::<u64>();
            let count = total
                .saturating_sub(std::mem::replace(&mut progress.dropped[lane as usize], total));
            if count > 0 {
                let record = &mut self.engine.record;
                record.tally.class_mut(class).denied += count;
                record.tally.count_denied(Reason::RingFull, count - 1);
                let message = format!(
                    "frames in the {} lane came faster than userspace took them",
                    class.name()
                );
                record.deny(Reason::RingFull, sys::now(), || Detail::new(message));
            }
        }
    }
}
