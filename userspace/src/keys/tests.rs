//! The handshake: its documented bytes, and what it refuses.

use super::eke::{Message, Step};
use super::pairing::{Pairing, Timers, Turn};
use super::testing::{Seeded, peer_keys, vectors};
use super::{Reason, SharedKey};

const TIMERS: Timers = Timers { retry: 10, slow_retry: 100, patience: 100 };

struct End {
    pairing: Pairing,
    entropy: Seeded,
    sessions: usize,
}

impl End {
    fn new(channel: &str, own: &str, peer: &str, seed: u64) -> End {
        let mut entropy = Seeded::new(seed);
        let pairing = Pairing::new(channel, own, peer, peer_keys(1), TIMERS, &mut entropy);
        End { pairing, entropy, sessions: 0 }
    }

    fn call(&mut self) -> Message {
        let mut out = Vec::new();
        self.pairing.poll(&mut Turn { now: 0, entropy: &mut self.entropy, out: &mut out });
        out.remove(0)
    }

    fn answer(&mut self, message: &Message) -> Result<Option<Message>, Reason> {
        let mut out = Vec::new();
        let mut turn = Turn { now: 0, entropy: &mut self.entropy, out: &mut out };
        self.sessions += usize::from(self.pairing.receive(message, &mut turn)?.is_some());
        Ok(out.pop())
    }
}

/// Runs a handshake from B's knock. `meddle` has its way with each end before its message does.
fn shake_hands(mut meddle: impl FnMut(&mut End, &[Message])) -> ([End; 2], Vec<Message>) {
    let mut ends = [End::new("test", "a", "b", 1), End::new("test", "b", "a", 2)];
    let mut messages = vec![ends[1].call()];
    for step in 0..7 {
        meddle(&mut ends[step % 2], &messages);
        messages.extend(ends[step % 2].answer(&messages[step]).unwrap());
    }
    assert_eq!(ends.each_ref().map(|end| end.sessions), [1, 1]);
    (ends, messages)
}

#[test]
fn the_handshake_has_the_documented_bytes() {
    let (messages, [a, b]) = vectors::handshake("ethernet");
    let names = ["knock", "step_1", "step_2", "step_3", "step_4", "step_5", "step_6"];
    assert_eq!(Vec::from_iter(messages.into_iter().map(|it| it.body)), names.map(vectors::get));
    let (a, b) = (a.derive("group"), b.derive("group"));
    assert_eq!([&a.send[..], &b.receive[..]], [vectors::get("group_key_a").as_slice(); 2]);
    assert_eq!([&b.send[..], &a.receive[..]], [vectors::get("group_key_b").as_slice(); 2]);

    let text = format!("baywall-key-v1 {}", hex::encode(vectors::get("shared_key")));
    let key = SharedKey::from_text(text.as_bytes()).unwrap();
    assert_eq!(key.fingerprint(), hex::encode(vectors::get("fingerprint")));
}

#[test]
fn a_message_with_any_byte_changed_is_refused_and_spoils_nothing() {
    shake_hands(|end, messages| {
        let real = messages.last().unwrap();
        for at in 0..real.body.len() {
            let mut changed = real.clone();
            changed.body[at] ^= 1;
            assert!(end.answer(&changed).is_err(), "byte {at} of {:?}", real.step);
        }
    });
}

#[test]
fn reflected_and_relabelled_messages_are_refused() {
    shake_hands(|end, messages| {
        let (real, earlier) = messages.split_last().unwrap();
        for own in earlier.iter().rev().step_by(2) {
            assert!(end.answer(own).is_err(), "{:?} was reflected", own.step);
        }
        let relabelled = (1..=7).filter_map(|kind| Message::new(kind, &real.body));
        for message in relabelled.filter(|message| message != real) {
            assert!(end.answer(&message).is_err(), "{:?} as {:?}", real.step, message.step);
        }
    });
}

#[test]
fn a_recorded_handshake_gives_no_session_before_or_after_a_restart() {
    let ([a, b], messages) = shake_hands(|_, _| {});
    for mut end in [a, b, End::new("test", "a", "b", 3), End::new("test", "b", "a", 4)] {
        end.sessions = 0;
        for message in &messages {
            // Steps 2 and 3 are the answers that cost an X25519.
            let answer = end.answer(message).ok().flatten().map(|answer| answer.step);
            assert!(!matches!(answer, Some(Step::Two | Step::Three)), "to {:?}", message.step);
        }
        assert_eq!(end.sessions, 0);
    }
}

#[test]
fn a_message_is_void_on_another_channel_or_between_other_names() {
    let knock = End::new("test", "b", "a", 1).call();
    assert!(End::new("test", "a", "b", 2).answer(&knock).is_ok());
    for (channel, own, peer) in [("other", "a", "b"), ("test", "a", "c"), ("test", "aa", "b")] {
        assert_eq!(End::new(channel, own, peer, 2).answer(&knock), Err(Reason::WrongKey));
    }
}
