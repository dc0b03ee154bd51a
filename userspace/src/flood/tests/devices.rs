//! An outstation and a master that keep DNP3's rules, and check that the limiter does.

use std::collections::VecDeque;

use super::*;
use crate::stage::NEVER;
use crate::wire::dnp3::app::{self, Apdu, CON, FIN, FIR, SEQUENCE, UNS};

pub const RESPONSE_TIMEOUT: Nanos = 5 * SECOND;
const VALUES: [u8; 7] = [30, 4, 0x00, 0, 0, 1, 2];
const CONTROL: [u8; 8] = [41, 2, 0x17, 1, 3, 0, 0, 0];

/// Its events are numbered. Every third is a timed binary change, and the others are counts.
#[derive(Default)]
pub struct Outstation {
    pub is_unsolicited: bool,
    pub timeout: Nanos,
    pub retries: u32,
    pub events_in_fragment: u32,
    pub raised: u32,
    pub forgotten: u32,
    pub out: VecDeque<Vec<u8>>,
    sequence: u8,
    wait: Option<Wait>,
    deferred: Option<(u8, bool)>,
    has_news: bool,
}

struct Wait {
    response: Vec<u8>,
    /// The first event that is not in it.
    end: u32,
    until: Nanos,
    retries: u32,
    owes_values: bool,
}

#[derive(Default)]
pub struct Master {
    /// The time at which each event came, by its number.
    pub arrivals: Vec<Nanos>,
    pub task: Option<Task>,
    pub out: VecDeque<Vec<u8>>,
    sequence: u8,
    unsolicited: Option<u8>,
}

#[derive(Clone, Copy, Debug)]
pub struct Task {
    pub kind: Kind,
    pub since: Nanos,
    is_first: bool,
    has_values: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Events,
    Integrity,
    Control,
}

pub fn is_binary(event: u32) -> bool {
    event.is_multiple_of(3)
}

impl Outstation {
    pub fn raise(&mut self, events: u32, now: Nanos) {
        (self.raised, self.has_news) = (self.raised + events, true);
        self.go_on(now);
    }

    pub fn deadline(&self) -> Nanos {
        self.wait.as_ref().map_or(NEVER, |wait| wait.until)
    }

    /// Out of retries it goes idle, and a confirm then means nothing to it.
    pub fn time_out(&mut self, now: Nanos) {
        match &mut self.wait {
            Some(wait) if wait.retries > 0 && self.deferred.is_none() => {
                (wait.retries, wait.until) = (wait.retries - 1, now + self.timeout);
                self.out.push_back(wait.response.clone());
            }
            _ => self.wait = None,
        }
        self.go_on(now);
    }

    pub fn hear(&mut self, bytes: &[u8], now: Nanos) {
        let request = Apdu::parse(bytes).unwrap();
        let tag = request.control & (UNS | SEQUENCE);
        if request.function == app::CONFIRM {
            if let Some(wait) = self.wait.take_if(|wait| wait.response[0] & (UNS | SEQUENCE) == tag)
            {
                (self.forgotten, self.has_news) = (wait.end, true);
                if wait.response[0] & FIN == 0 {
                    self.respond((tag + 1) & SEQUENCE, true, wait.owes_values, now);
                }
            }
        } else {
            self.wait.take_if(|wait| wait.response[0] & UNS == 0);
            self.deferred = None;
            match request.objects {
                [41, ..] => self.out.push_back([&[bytes[0], 129, 0, 0], request.objects].concat()),
                [60, 1, ..] if self.wait.is_none() => self.respond(FIR | tag, false, true, now),
                objects => self.deferred = Some((tag, objects.ends_with(&[60, 1, 6]))),
            }
        }
        self.go_on(now);
    }

    fn go_on(&mut self, now: Nanos) {
        if self.wait.is_some() {
            return;
        }
        if let Some((sequence, values)) = self.deferred.take() {
            self.respond(FIR | sequence, true, values, now);
            return self.go_on(now);
        }
        if self.is_unsolicited && std::mem::take(&mut self.has_news) && self.forgotten < self.raised
        {
            self.sequence = (self.sequence + 1) & SEQUENCE;
            self.respond(FIR | UNS | self.sequence, true, false, now);
        }
    }

    fn respond(&mut self, control: u8, events: bool, values: bool, now: Nanos) {
        let is_unsolicited = control & UNS != 0;
        let last = if events { self.raised } else { self.forgotten };
        let end = last.min(self.forgotten + self.events_in_fragment);
        let mut response = vec![control, 129 + u8::from(is_unsolicited), 0, 0];
        for event in self.forgotten..end {
            let [a, b, c, d] = event.to_le_bytes();
            match is_binary(event) {
                true => response.extend([2, 2, 0x17, 1, a % 2, 1, a, b, c, d, 0, 0]),
                false => response.extend([22, 1, 0x28, 1, 0, a % 5, 0, 1, a, b, c, d]),
            }
        }
        response[0] |= if end == last || is_unsolicited { FIN } else { 0 };
        response.extend(if end == last && values { &VALUES[..] } else { &[] });
        if end > self.forgotten {
            response[0] |= CON;
            let (until, retries) = (now + self.timeout, self.retries * u32::from(is_unsolicited));
            let response = response.clone();
            self.wait = Some(Wait { response, end, until, retries, owes_values: values });
        }
        self.out.push_back(response);
    }
}

impl Master {
    pub fn start(&mut self, kind: Kind, now: Nanos) {
        self.sequence = (self.sequence + 1) & SEQUENCE;
        let request: &[u8] = match kind {
            Kind::Events => &[app::READ, 60, 2, 6],
            Kind::Integrity => &[app::READ, 60, 2, 6, 60, 1, 6],
            Kind::Control => &[&[app::DIRECT_OPERATE][..], &CONTROL].concat(),
        };
        self.out.push_back([&[FIR | FIN | self.sequence], request].concat());
        self.task = Some(Task { kind, since: now, is_first: true, has_values: false });
    }

    /// Returns the task that the response ends.
    pub fn hear(&mut self, bytes: &[u8], now: Nanos) -> Option<Task> {
        let response = Apdu::parse(bytes).unwrap();
        let sequence = response.sequence();
        if response.function == app::UNSOLICITED_RESPONSE {
            assert!(response.has(FIR | FIN | CON | UNS));
            assert_ne!(self.unsolicited.replace(sequence), Some(sequence), "it looks like a retry");
        } else {
            let task = self.task.as_mut().filter(|_| sequence == self.sequence)?;
            assert_eq!(response.has(FIR), std::mem::take(&mut task.is_first));
            task.has_values |= bytes.ends_with(&VALUES);
            if !response.has(FIN) {
                assert!(response.has(CON));
                self.sequence = (sequence + 1) & SEQUENCE;
            }
        }
        for objects in response.headers().map(Result::unwrap).filter(|it| it.group < 30) {
            for point in objects.points() {
                let event = u32::from_le_bytes(point.data[1..5].try_into().unwrap());
                assert_eq!(event as usize, self.arrivals.len(), "lost, doubled or out of order");
                assert!(response.has(CON));
                self.arrivals.push(now);
            }
        }
        if response.has(CON) {
            self.out.push_back(vec![FIR | FIN | response.control & (UNS | SEQUENCE), app::CONFIRM]);
        }
        let task = self.task.take_if(|_| response.function == app::RESPONSE && response.has(FIN));
        task.inspect(|task| assert_eq!(task.has_values, task.kind == Kind::Integrity))
    }
}
