//! A worker: the thread that serves one receive queue of both ports.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, TryRecvError};

use baywall_common::counters::Stamp;
use baywall_common::decide::Arrival;
use baywall_common::tables::Lane;
use baywall_common::{Cause, Class, Nanos, Port, Reason, SECOND};

use super::journal::Journal;
use super::pace::{Load, Pace, RETRY, Rest, Work};
use super::placement::Placement;
use crate::engine::{Engine, Rules, Sink};
use crate::io::sys;
use crate::io::thread::Bell;
use crate::io::xsk::{self, Queue, Receiver, Transmitter};
use crate::policy::Poll;
use crate::record::Detail;
use crate::tally::Tally;

/// The frames taken from one ring before the others get a turn, by lane.
const BATCH: [u32; Lane::ALL.len()] = [32, 32, 16];
/// The rounds of GOOSE and SV after which the last lane gets a turn, however busy they are.
const ROUNDS: usize = 8;
/// Of what a worker sleeps on, the bell and the GOOSE lane of each port come first.
const URGENT: usize = 3;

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

/// A worker's ties to the control thread. It ends if the bell rings and the orders have no sender.
pub struct Ties {
    pub journal: Journal,
    pub bell: Arc<Bell>,
    pub orders: mpsc::Receiver<Order>,
    pub answers: mpsc::SyncSender<Answer>,
}

pub struct Worker {
    engine: Engine,
    /// By port.
    receivers: [Receiver; 2],
    transmitters: [Transmitter; 2],
    placement: Placement,
    ties: Ties,
    /// The class and stamp of each frame of this batch that was let through.
    passed: Vec<(Class, Stamp)>,
    /// The drops that the kernel had counted at the last report, by lane.
    dropped: [u64; Lane::ALL.len()],
}

impl Sink for [Transmitter; 2] {
    fn send(
        &mut self,
        port: Port,
        write: impl FnOnce(&mut [u8]) -> Result<usize, Cause>,
    ) -> Result<(), Cause> {
        self[port as usize].send(write)
    }
}

impl Worker {
    pub fn new(
        engine: Engine,
        [inside, outside]: [Queue; 2],
        placement: Placement,
        ties: Ties,
    ) -> Worker {
        Worker {
            engine,
            receivers: [inside.receiver, outside.receiver],
            transmitters: [inside.transmitter, outside.transmitter],
            placement,
            ties,
            passed: Vec::new(),
            dropped: Default::default(),
        }
    }

    pub fn run(mut self) {
        let sockets = Lane::ALL.map(|lane| self.receivers.each_ref().map(|port| port.socket(lane)));
        let bell = self.ties.bell.as_fd();
        let mut waits: Vec<_> =
            [&[bell], sockets.as_flattened()].concat().into_iter().map(sys::readable).collect();
        let mut pace = Pace::default();
        loop {
            let woken = sys::now();
            let mut work = self.round();
            if self.engine.deadline() <= woken {
                self.engine.poll(woken, &mut self.transmitters);
            }
            let is_flushed = self.flush();
            self.ties.journal.log(&mut self.engine.record);
            // The channel spins on an order that is half written, and a real-time thread would keep
            // its writer from finishing. The bell rings once it is whole.
            if self.ties.bell.was_rung() {
                match self.ties.orders.try_recv() {
                    Ok(order) => self.obey(order),
                    Err(TryRecvError::Empty) => {}
                    Err(TryRecvError::Disconnected) => break,
                }
                continue;
            }

            if work.frames > 0 {
                work.time = sys::now() - woken;
            }
            let load = pace.note(woken, work);
            let ports = self.engine.policy().ports.as_ref();
            let is_polling = ports.is_some_and(|ports| ports.poll == Poll::Busy);
            self.placement.suit(if is_polling { Load::Bulk } else { load });
            if work.frames > 0 {
                continue;
            }
            let longest = if is_flushed { SECOND } else { RETRY };
            let longest = self.engine.deadline().saturating_sub(woken).min(longest);
            match if is_polling { Rest::Spin } else { pace.rest(woken) } {
                Rest::Spin => {
                    self.receivers.iter().for_each(Receiver::wake_driver);
                    std::thread::yield_now();
                }
                Rest::Nap(time) => self.sleep(&mut waits[..URGENT], longest.min(time)),
                Rest::Sleep => self.sleep(&mut waits, longest),
            }
        }
        // The devices learn at once that their connections are gone.
        self.engine.finish(sys::now(), &mut self.transmitters);
        self.flush();
        self.ties.journal.submit(&mut self.engine.record);
    }

    fn sleep(&self, waits: &mut [libc::pollfd], longest: Nanos) {
        sys::poll(waits, longest);
        if waits[0].revents != 0 {
            self.ties.bell.silence();
        }
    }

    /// Trips go first. The caller fills in the time.
    fn round(&mut self) -> Work {
        let mut work = Work::default();
        for _ in 0..ROUNDS {
            let [trips, samples] = [Lane::Goose, Lane::Sv].map(|lane| self.serve(lane));
            work.frames += u64::from(trips + samples);
            work.trips += u64::from(trips);
            if trips < BATCH[Lane::Goose as usize] && samples < BATCH[Lane::Sv as usize] {
                break;
            }
        }
        work.frames += u64::from(self.serve(Lane::Rest));
        work
    }

    /// Takes a batch from each port through to transmission. Returns how many frames it took.
    fn serve(&mut self, lane: Lane) -> u32 {
        if !self.receivers.iter().any(|receiver| receiver.has_frames(lane)) {
            return 0;
        }
        let (now, mut frames) = (sys::now(), 0);
        for (receiver, port) in self.receivers.iter_mut().zip(Port::BOTH) {
            frames += receiver.receive(lane, BATCH[lane as usize], |stamped| {
                let Some((stamp, frame)) = stamped.split_first_chunk() else { return };
                let verdict =
                    self.engine.process(frame, Arrival::On(port), now, &mut self.transmitters);
                if verdict.denial.is_none() {
                    self.passed.push((verdict.class, Stamp(u64::from_ne_bytes(*stamp))));
                }
            });
        }
        self.flush();
        if let Some((_, stamp)) = self.passed.last() {
            self.placement.heard_on(stamp.cpu());
        }
        let (sent, budget) = (sys::now(), self.engine.policy().budget);
        for (class, stamp) in self.passed.drain(..) {
            self.engine.record.tally.class_mut(class).latency.record(stamp.age(sent), 1, budget);
        }
        frames
    }

    /// False if frames still wait for a port.
    fn flush(&mut self) -> bool {
        let mut is_flushed = true;
        for (transmitter, port) in self.transmitters.iter_mut().zip(Port::BOTH) {
            is_flushed &= transmitter.flush();
            for _ in 0..transmitter.take_lost() {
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

    fn obey(&mut self, order: Order) {
        let answer = match order {
            Order::Reload(rules) => {
                Answer::Reloaded(self.engine.reload(rules, sys::now(), &mut self.transmitters))
            }
            Order::Report(mut tally) => {
                self.count_overflow();
                std::mem::swap(&mut *tally, &mut self.engine.record.tally);
                let buffers =
                    |port: usize| xsk::buffers(&self.receivers[port], &mut self.transmitters[port]);
                Answer::Report(tally, [0, 1].map(buffers))
            }
        };
        self.ties.answers.try_send(answer).ok();
    }

    /// These frames were never seen, so their lane must stand for their class.
    fn count_overflow(&mut self) {
        for (lane, class) in Lane::ALL.into_iter().zip([Class::Goose, Class::Sv, Class::Other]) {
            let total = self.receivers.iter().map(|receiver| receiver.dropped(lane)).sum::<u64>();
            let count =
                total.saturating_sub(std::mem::replace(&mut self.dropped[lane as usize], total));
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
