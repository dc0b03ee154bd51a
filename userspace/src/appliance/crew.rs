//! The workers, as the control thread sees them.

use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, bail};

use super::journal::Journal;
use super::placement::Placement;
use super::worker::{Answer, Order, Ties, Worker};
use crate::engine::{Engine, Role, Rules, Shared};
use crate::io::thread::Bell;
use crate::io::xsk::Queue;
use crate::policy::Ports;
use crate::tally::Tally;

/// A worker that leaves an order unanswered for so many waits is hung. Waits are counted, rather
/// than time, so that a pause of the whole machine or process is not taken for a hang.
const WAITS: usize = 30;
const WAIT: Duration = Duration::from_millis(100);

pub struct Crew {
    hands: Vec<Hand>,
    /// Each port's buffers at the last report: all, and free.
    pub buffers: [(u32, u32); 2],
}

struct Hand {
    orders: mpsc::Sender<Order>,
    answers: mpsc::Receiver<Answer>,
    bell: Arc<Bell>,
    thread: JoinHandle<()>,
    spare: Option<Box<Tally>>,
}

impl Crew {
    /// Starts a worker for each pair of queues.
    pub fn start(
        queues: Vec<[Queue; 2]>,
        ports: &Ports,
        rules: &Arc<Rules>,
        shared: &Arc<Shared>,
        journal: &Journal,
    ) -> Result<Crew> {
        let mut hands = Vec::new();
        for (number, queues) in queues.into_iter().enumerate() {
            let ((orders, their_orders), (their_answers, answers)) =
                (mpsc::channel(), mpsc::sync_channel(1));
            let bell = Arc::new(Bell::new()?);
            let ties = Ties {
                journal: journal.clone(),
                bell: bell.clone(),
                orders: their_orders,
                answers: their_answers,
            };
            let engine = Engine::new(Role::Live, rules.clone(), shared.clone());
            let (ports, (tell, started)) = (ports.clone(), mpsc::channel());
            let work = move || match Placement::settle(&ports.cpus, ports.realtime_priority, number)
            {
                Ok(placement) => {
                    tell.send(Ok(())).ok();
                    Worker::new(engine, queues, placement, ties).run();
                }
                Err(error) => drop(tell.send(Err(error))),
            };
            let thread = thread::Builder::new().name(format!("worker {number}")).spawn(work)?;
            started.recv()??;
            hands.push(Hand { orders, answers, bell, thread, spare: None });
        }
        Ok(Crew { hands, buffers: Default::default() })
    }

    /// Adds what the workers have counted to the journal. Fails if one is hung.
    pub fn collect(&mut self, journal: &Journal) -> Result<()> {
        self.buffers = Default::default();
        for (number, hand) in self.hands.iter_mut().enumerate() {
            let empty = hand.spare.take().unwrap_or_default();
            if let Answer::Report(mut tally, buffers) = hand.ask(number, Order::Report(empty))? {
                tally.move_to(&mut journal.totals());
                hand.spare = Some(tally);
                for (total, (all, free)) in self.buffers.iter_mut().zip(buffers) {
                    *total = (total.0 + all, total.1 + free);
                }
            }
        }
        Ok(())
    }

    pub fn reload(&mut self, rules: &Arc<Rules>) -> Result<()> {
        for (number, hand) in self.hands.iter().enumerate() {
            if let Answer::Reloaded(old) = hand.ask(number, Order::Reload(rules.clone()))? {
                drop(old);
            }
        }
        Ok(())
    }

    /// Waits for the workers to end, but not for a hung one.
    pub fn stop(self) {
        for Hand { orders, answers, bell, thread, .. } in self.hands {
            drop(orders);
            bell.ring();
            if let Err(mpsc::RecvTimeoutError::Disconnected) =
                answers.recv_timeout(WAIT * WAITS as u32)
            {
                thread.join().ok();
            }
        }
    }
}

impl Hand {
    fn ask(&self, number: usize, order: Order) -> Result<Answer> {
        self.orders.send(order).ok();
        self.bell.ring();
        for _ in 0..WAITS {
            match self.answers.recv_timeout(WAIT) {
                Ok(answer) => return Ok(answer),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => bail!("worker {number} has died"),
            }
        }
        bail!("worker {number} is hung")
    }
}
