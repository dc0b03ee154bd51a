//! Stages in a row, which act as one.

use std::collections::VecDeque;

use baywall_common::Nanos;

use super::{End, NEVER, Stage, Turn};
use crate::record::Record;

/// The first stage is the one nearest the client.
pub struct Chain<M> {
    stages: Vec<Box<dyn Stage<M>>>,
    /// Messages between stages, each with its sender's place and the end that it travels towards.
    moving: VecDeque<(usize, End, M)>,
}

impl<M: Send + 'static> Chain<M> {
    /// The stages as one. There must be at least one, and a lone one needs no chain.
    pub fn join(mut stages: Vec<Box<dyn Stage<M>>>) -> Box<dyn Stage<M>> {
        match stages.len() {
            0 | 1 => stages.pop().expect("there is a stage"),
            _ => Box::new(Chain { stages, moving: VecDeque::new() }),
        }
    }
}

impl<M> Chain<M> {
    fn nearest(&self, end: End) -> usize {
        if end == End::Client { 0 } else { self.stages.len() - 1 }
    }

    /// Gives one stage a turn, and carries what it sends as far as it goes.
    fn act(
        &mut self,
        place: usize,
        turn: &mut Turn<'_, M>,
        call: impl FnOnce(&mut dyn Stage<M>, &mut Turn<'_, M>),
    ) {
        let earlier = turn.sent.len();
        call(&mut *self.stages[place], turn);
        self.collect(place, earlier, turn);
        while let Some((sender, to, message)) = self.moving.pop_front() {
            if sender == self.nearest(to) {
                turn.send(to, message);
                continue;
            }
            let next = if to == End::Client { sender - 1 } else { sender + 1 };
            let earlier = turn.sent.len();
            self.stages[next].receive(to.other(), message, turn);
            self.collect(next, earlier, turn);
        }
    }

    fn collect(&mut self, place: usize, earlier: usize, turn: &mut Turn<'_, M>) {
        self.moving.extend(turn.sent.drain(earlier..).map(|(to, message)| (place, to, message)));
    }
}

impl<M: Send> Stage<M> for Chain<M> {
    fn receive(&mut self, from: End, message: M, turn: &mut Turn<'_, M>) {
        self.act(self.nearest(from), turn, |stage, turn| stage.receive(from, message, turn));
    }

    fn gap(&mut self, from: End, turn: &mut Turn<'_, M>) {
        let first = self.nearest(from);
        for step in 0..self.stages.len() {
            self.act(first.abs_diff(step), turn, |stage, turn| stage.gap(from, turn));
        }
    }

    fn deadline(&self) -> Nanos {
        self.stages.iter().map(|stage| stage.deadline()).min().unwrap_or(NEVER)
    }

    fn poll(&mut self, turn: &mut Turn<'_, M>) {
        for place in 0..self.stages.len() {
            if self.stages[place].deadline() <= turn.now {
                self.act(place, turn, |stage, turn| stage.poll(turn));
            }
        }
    }

    fn is_ready_for(&self, from: End) -> bool {
        self.stages.iter().all(|stage| stage.is_ready_for(from))
    }

    fn close(&mut self, now: Nanos, record: &mut Record) {
        self.stages.iter_mut().for_each(|stage| stage.close(now, record));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Adds its letter to what passes, and answers a message that ends in its capital.
    struct Letter(char);

    impl Stage<String> for Letter {
        fn receive(&mut self, from: End, message: String, turn: &mut Turn<'_, String>) {
            let is_answered = message.starts_with(self.0.to_ascii_uppercase());
            turn.send(
                if is_answered { from } else { from.other() },
                format!("{message}{}", self.0),
            );
        }
    }

    #[test]
    fn messages_and_answers_pass_every_stage_on_their_way() {
        let mut chain =
            Chain::join(vec![Box::new(Letter('a')), Box::new(Letter('b')), Box::new(Letter('c'))]);
        let mut record = Record::default();
        let mut turn = Turn::new(0, &mut record);
        chain.receive(End::Client, "-".into(), &mut turn);
        chain.receive(End::Server, "-".into(), &mut turn);
        chain.receive(End::Client, "B".into(), &mut turn);
        let expected = [(End::Server, "-abc"), (End::Client, "-cba"), (End::Client, "Baba")];
        assert_eq!(turn.sent, expected.map(|(end, text)| (end, text.to_owned())));
    }
}
