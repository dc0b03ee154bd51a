//! Seeded properties over random rules and traffic.

use fastrand::Rng;

use super::*;
use crate::wire::dnp3::app::Apdu;

#[derive(Debug)]
struct Rule {
    function: Option<u8>,
    group: Option<u8>,
    variation: Option<u8>,
    indexes: Option<(u8, u8)>,
    most: Option<u8>,
}

/// A fragment, and its points as group, variation, index and value.
struct Message {
    function: u8,
    bytes: Vec<u8>,
    points: Vec<[u8; 4]>,
}

const FUNCTIONS: [u8; 4] = [1, 2, 6, 130];

impl Rule {
    fn random(rng: &mut Rng) -> Rule {
        let first = rng.u8(0..8);
        Rule {
            function: rng.choice(FUNCTIONS).filter(|_| rng.u8(0..4) > 0),
            group: rng.choice([30, 41]).filter(|_| rng.u8(0..4) > 0),
            variation: rng.choice([1, 2]).filter(|_| rng.u8(0..3) == 0),
            indexes: Some((first, first + rng.u8(0..5))).filter(|_| rng.u8(0..8) > 0),
            most: Some(rng.u8(0..10)).filter(|_| rng.bool()),
        }
    }

    fn text(&self) -> String {
        let keys = [
            self.function.map(|it| format!("functions = [{it}]\n")),
            self.group.map(|it| format!("groups = [{it}]\n")),
            self.variation.map(|it| format!("variations = [{it}]\n")),
            self.indexes.map(|(first, last)| format!("indexes = ['{first}-{last}']\n")),
            self.most.map(|it| format!("values.max = {it}\n")),
        ];
        format!("[[dnp3.allow]]\n{}", String::from_iter(keys.into_iter().flatten()))
    }

    /// The meaning of a rule, in the plainest way.
    fn allows(&self, function: u8, [group, variation, index, value]: [u8; 4]) -> bool {
        let is_setpoint = group == 41 && matches!(function, 2 | 6);
        self.function.is_none_or(|it| it == function)
            && self.group.is_none_or(|it| it == group)
            && self.variation.is_none_or(|it| it == variation)
            && self.indexes.is_none_or(|(first, last)| (first..=last).contains(&index))
            && self.most.is_none_or(|most| !is_setpoint || value <= most)
    }
}

impl Message {
    fn random(rng: &mut Rng, headers: usize) -> Message {
        let function = rng.choice(FUNCTIONS).unwrap();
        let mut bytes = [0xc0, function, 0, 0][..if function == 130 { 4 } else { 2 }].to_vec();
        let mut points = Vec::new();
        for _ in 0..rng.usize(1..=headers) {
            let (group, variation) = (rng.choice([30, 41]).unwrap(), rng.u8(1..=2));
            let (first, count, is_listed) = (rng.u8(0..8), rng.u8(1..4), rng.bool());
            let range = [vec![0, first, first + count - 1], vec![0x17, count]];
            bytes.extend([&[group, variation], &range[usize::from(is_listed)][..]].concat());
            for place in 0..count {
                let index = if is_listed { rng.u8(0..10) } else { first + place };
                let value = rng.u8(0..10);
                let len = [0, 5, 3][if function == 1 { 0 } else { usize::from(variation) }];
                bytes.extend(is_listed.then_some(index));
                bytes.extend(&[value, 0, 0, 0, 0][..len]);
                points.push([group, variation, index, value]);
            }
        }
        Message { function, bytes, points }
    }

    fn from(&self) -> End {
        if self.function == 130 { Server } else { Client }
    }

    fn wire(&self) -> Vec<u8> {
        framed(header(self.from()), &self.bytes)
    }
}

fn policy(rng: &mut Rng) -> (Vec<Rule>, String) {
    let rules = Vec::from_iter((0..rng.usize(0..25)).map(|_| Rule::random(rng)));
    let text = format!("housekeeping = true\n{}", String::from_iter(rules.iter().map(Rule::text)));
    (rules, text)
}

#[test]
fn a_point_crosses_exactly_if_one_rule_allows_it() {
    let mut outcomes = [0; 2];
    for seed in 0..150 {
        let rng = &mut Rng::with_seed(seed);
        let (rules, text) = policy(rng);
        let mut rig = Rig::new(&text);
        for _ in 0..60 {
            let message = Message::random(rng, 3);
            let allows =
                |point: &&[u8; 4]| rules.iter().any(|r| r.allows(message.function, **point));
            let allowed = Vec::from_iter(message.points.iter().filter(allows).copied());
            let sent = &rig.send(message.from(), &message.wire())[message.from().other() as usize];
            let is_whole = allowed == message.points;
            outcomes[usize::from(is_whole)] += 1;
            assert_eq!(rig.denied().is_empty(), is_whole, "seed {seed}");
            if is_whole || message.from() == Client {
                assert_eq!(*sent, if is_whole { message.wire() } else { vec![] }, "seed {seed}");
                continue;
            }
            let rebuilt = fragments(sent).concat();
            let seen = Apdu::parse(&rebuilt).unwrap().headers().map(Result::unwrap).flat_map(|h| {
                h.points().map(move |p| [h.group, h.variation, p.index.unwrap() as u8, p.data[0]])
            });
            assert_eq!(Vec::from_iter(seen), allowed, "seed {seed}");
        }
    }
    assert!(outcomes.iter().all(|&count| count > 2000), "{outcomes:?}");
}

#[test]
fn the_rule_in_the_log_allows_what_was_denied() {
    let mut tried = 0;
    for seed in 0..400 {
        let rng = &mut Rng::with_seed(seed);
        let (mut text, message) = (policy(rng).1, Message::random(rng, 3));
        let mut rig = Rig::new(&text);
        rig.send(message.from(), &message.wire());
        let Some(event) = rig.record.events.pop() else { continue };
        let fix = event.detail.fix.unwrap().replace("add ", "").replace(" and ", "\n");
        text += &fix.replace("]] ", "]]\n").replace("], ", "]\n");
        Rig::new(&text).passes(message.from(), &hex::encode(&message.bytes));
        tried += 1;
    }
    assert!(tried > 150);
}

#[test]
fn verdicts_do_not_depend_on_how_the_stream_is_cut() {
    let mut reasons = std::collections::BTreeSet::new();
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let text = format!("{LINK}{}", policy(rng).1);
        let from = End::BOTH[seed as usize % 2];
        let mut stream = Vec::new();
        while stream.len() < 2000 {
            let headers = rng.choice([2, 2, 40]).unwrap();
            let mut wire = framed(header(from), &Message::random(rng, headers).bytes);
            let at = rng.usize(..wire.len());
            match rng.u8(0..12) {
                0 => wire[at] ^= 1 << rng.u8(0..8),
                1 => wire.truncate(at),
                2 => wire.extend(&[5, 0x64, 5, 5][..rng.usize(1..=4)]),
                _ => {}
            }
            stream.extend(wire);
        }
        let mut run = |longest: usize, passive| {
            let (mut rig, mut all, mut rest) = (Rig::open(&text, 0, passive), NOTHING, &stream[..]);
            while let Some(piece) = rest.split_off(..rng.usize(1..=longest).min(rest.len()).max(1))
            {
                all.iter_mut().zip(rig.send(from, piece)).for_each(|(all, sent)| all.extend(sent));
            }
            ((rig.record.events, rig.record.tally.denied, rig.record.tally.fragments), all)
        };
        let whole = run(usize::MAX, false);
        for longest in [1, 20, 600] {
            assert_eq!(run(longest, false), whole, "seed {seed}, pieces of up to {longest}");
        }
        assert_eq!(run(50, true), (whole.0.clone(), NOTHING), "seed {seed}, passive");
        whole.1.iter().for_each(|sent| drop(fragments(sent)));
        reasons.extend(whole.0.1.into_keys());
    }
    assert!(reasons.len() >= 8, "{reasons:?}");
}
