//! Tests of the MMS rules, through their stage.

use std::sync::{Arc, Mutex};

use fastrand::Rng;

use super::samples::*;
use super::*;
use crate::policy::Service::{Browse, Control, File, Read, Report, Write};

/// Both say object-access-denied, for invoke ID 7 in context 3: a confirmed error, a failed write.
const ERROR: &str = "0300002002f0800100010061133011020103a00ca20a800107a205a003870103";
const REFUSAL: &str = "0300001e02f080010001006111300f020103a00aa108020107a503800103";

struct Bench {
    stage: Association,
    record: Record,
    /// What each end has been sent.
    sent: [Vec<u8>; 2],
    is_reset: bool,
}

impl Bench {
    fn new(is_passive: bool) -> Bench {
        let (name, client) = ("hmi".into(), [198, 18, 0, 1].into());
        let judge = Judge::Rule { name, services: vec![Browse, Read, Report], client };
        let stage = Association::new(judge, is_passive);
        Bench { stage, record: Record::default(), sent: Default::default(), is_reset: false }
    }

    fn hear(&mut self, from: End, bytes: &[u8]) -> &mut Bench {
        let mut turn = Turn::new(0, &mut self.record);
        self.stage.receive(from, bytes.to_vec(), &mut turn);
        turn.sent.iter().for_each(|(to, bytes)| self.sent[*to as usize].extend(bytes));
        self.is_reset |= turn.reset;
        self
    }

    fn denied(&self) -> Vec<(&str, u64)> {
        self.record.tally.denied.iter().map(|(name, count)| (*name, *count)).collect()
    }
}

fn whole(service: &[u8]) -> Vec<u8> {
    packets(&request(service), 1000)
}

fn control() -> Vec<u8> {
    write(&["CSWI1$CO$Pos$Oper"], TRUE)
}

/// What `watch` reports of a session message.
fn seen(message: &[u8]) -> Vec<Option<Service>> {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let list = seen.clone();
    let mut stage = watch(move |service| list.lock().unwrap().push(service));
    stage.receive(End::Client, packets(message, 1000), &mut Turn::new(0, &mut Record::default()));
    seen.lock().unwrap().clone()
}

#[test]
fn each_request_needs_its_service() {
    let nest = element(0xa2, &[&element(0xa2, &[TRUE])]);
    let listed = |item, component: &str| {
        let access = element(0xa5, &[&element(0x81, &[component.as_bytes()])]);
        element(0xa0, &[&variable(item, if component.is_empty() { &[] } else { &access })])
    };
    let write_part = |item, part| element(0xa5, &[&listed(item, part), &element(0xa0, &[TRUE])]);
    let define = |item| element(0xab, &[b"\x82\x03set", &listed(item, "")]);
    let cases: &[(Vec<u8>, &[Service])] = &[
        (vec![0x80, 1, 0], &[]),
        (vec![0x82, 0], &[Browse]),
        (element(0xa1, &[]), &[Browse]),
        (read("MMXU1$MX$TotW"), &[Read]),
        (read("CSWI1$CO$Pos$SBOw"), &[Read]),
        (read("CSWI1$CO$Pos$SBO"), &[Control]),
        (element(0xa4, &[&element(0xa1, &[&listed("CSWI1$CO$Pos", "SBO")])]), &[Control]),
        (element(0xa4, &[b"\x80\x01\xff\xa1\x07\xa1\x05\x82\x03set"]), &[Read]),
        (write(&["LLN0$RP$urcb01$RptEna", "LLN0$BR$brcb01$GI"], TRUE), &[Report, Report]),
        (write(&["LLN0$RP$urcb01$RptEna", "CSWI1$CO$Pos$Oper"], TRUE), &[Report, Control]),
        (write(&["LLN0$GO$gcb1$GoEna", "PTOC1$SP$StrVal$setMag"], &nest), &[Write, Write]),
        (write(&["CSWI1$co$Pos", "CSWI1.CO.Pos", "ATCC1$SP$Tap$Oper"], TRUE), &[Control; 3]),
        (write(&["plain"], TRUE), &[Write]),
        (write(&[], TRUE), &[Write]),
        (write(&["CSWI1"], &nest), &[Write, Control]),
        (write_part("CSWI1", "CO"), &[Write, Control]),
        (write_part("ATCC1$SP$Tap", "Oper"), &[Control]),
        (element(0xa5, &[b"\xa1\x05\x82\x03set", &element(0xa0, &[TRUE])]), &[Write, Control]),
        (define("XCBR1$ST$Pos"), &[Report]),
        (define("CSWI1$CO$Pos$SBO"), &[Report, Control]),
        (element(0xbf41, &[]), &[Read]),
        (element(0xbf4c, &[]), &[File]),
        (element(0x9f49, &[&[1]]), &[File]),
    ];
    for (service, needs) in cases {
        let needs = Vec::from_iter(needs.iter().copied().map(Some));
        assert_eq!(seen(&request(service)), needs, "{}", hex::encode(service));
    }
    assert_eq!(seen(&request(&element(0xbf2b, &[]))), [None], "a reset of a program");
}

#[test]
fn a_denied_request_is_refused_whole_and_the_next_one_passes() {
    let mut bench = Bench::new(false);
    let poll = whole(&read("MMXU1$MX$TotW"));
    bench.hear(End::Client, &whole(&write(&["LLN0$RP$a$GI", "LLN0$GO$a$GoEna"], TRUE)));
    bench.hear(End::Client, &poll);
    assert_eq!((hex::encode(&bench.sent[0]), &bench.sent[1]), (ERROR.into(), &poll));
    assert_eq!((bench.denied(), bench.is_reset), (vec![("mms.service_denied", 1)], false));
    let expected = Detail::new("writing LD/LLN0$GO$a$GoEna needs \"write\"");
    let expected = expected.rule("hmi").source("198.18.0.1").fix("add \"write\" to `services`");
    assert_eq!(bench.record.events[0].detail, expected);
}

#[test]
fn a_control_cannot_hide_in_or_behind_something_allowed() {
    let poll = read("MMXU1$MX$TotW");
    let pdu = |service: &[u8]| element(0xa0, &[&[2, 1, 7], service]);
    let value = |pdu: &[u8]| element(0x30, &[&[2, 1, 3], &element(0xa0, &[pdu])]);
    let data = |values: &[&[u8]]| [&[1, 0, 1, 0], &element(0x61, values)[..]].concat();
    let messages = [
        request(&[poll.clone(), control()].concat()),
        [request(&poll), request(&control())].concat(),
        data(&[&value(&pdu(&poll)), &value(&pdu(&control()))]),
        data(&[&value(&[pdu(&poll), pdu(&control())].concat())]),
        connect(&pdu(&control())),
        [connect(&[0xa8, 0]), request(&control())].concat(),
        [vec![9, 0], request(&control())].concat(),
        request(&read("CSWI1$CO$Pos$SBO\0")),
        request(&[&[0xbf, 5], &control()[1..]].concat()),
        request(&[&[0xa5, 0x80], &control()[2..], &[0, 0]].concat()),
    ];
    for message in messages {
        let mut bench = Bench::new(false);
        bench.hear(End::Client, &packets(&message, 1000));
        assert_eq!((bench.sent[1].len(), bench.denied().len()), (0, 1), "{}", hex::encode(message));
    }
    let opening = packets(&connect(&[0xa8, 0]), 1000);
    assert_eq!(Bench::new(false).hear(End::Client, &opening).sent[1], opening);
}

#[test]
fn verdicts_do_not_depend_on_how_messages_or_the_stream_are_cut() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let (mut stream, mut allowed, mut refusals) = (Vec::new(), Vec::new(), 0);
        for _ in 0..10 {
            let is_allowed = rng.bool();
            let service = if is_allowed { read(&"x".repeat(rng.usize(1..300))) } else { control() };
            let bytes = packets(&request(&service), rng.usize(1..100));
            stream.extend(&bytes);
            match is_allowed {
                true => allowed.extend(bytes),
                false => refusals += 1,
            }
        }
        let (mut bench, mut rest) = (Bench::new(false), &stream[..]);
        while let Some(piece) = rest.split_off(..rng.usize(1..200).min(rest.len().max(1))) {
            bench.hear(End::Client, piece);
        }
        assert_eq!(bench.sent[1], allowed, "seed {seed}");
        assert_eq!(hex::encode(&bench.sent[0]), REFUSAL.repeat(refusals), "seed {seed}");
    }
}

#[test]
fn a_refusal_waits_for_the_end_of_the_servers_message() {
    let (first, last) = (tpkt::data(b"first", false), tpkt::data(b"last", true));
    let mut bench = Bench::new(false);
    bench.hear(End::Server, &[&first, &last[..5]].concat());
    bench.hear(End::Client, &whole(&control()).repeat(200));
    assert_eq!(bench.sent[0], first);
    assert!(!bench.stage.is_ready_for(End::Client));
    bench.hear(End::Server, &last[5..]);
    assert_eq!(bench.sent[0], [first, last, hex::decode(REFUSAL.repeat(200)).unwrap()].concat());
    assert!(bench.stage.is_ready_for(End::Client));
}

#[test]
fn lost_framing_or_an_endless_message_resets_the_connection() {
    let endless = tpkt::data(&[0; 1000], false).repeat(131);
    let cases: [(End, &[u8], &str); 5] = [
        (End::Client, b"GET / HTTP/1.1", "mms.malformed"),
        (End::Client, &[3, 0, 0, 0], "mms.malformed"),
        (End::Client, &[3, 0, 0, 9, 2, 0xe0, 0, 1, 0], "mms.malformed"),
        (End::Client, &endless, "mms.too_long"),
        (End::Server, b"HTTP/1.1 200", "mms.malformed"),
    ];
    for (from, bytes, reason) in cases {
        let mut bench = Bench::new(false);
        bench.hear(from, bytes);
        assert_eq!((bench.denied(), bench.is_reset), (vec![(reason, 1)], true));
        assert_eq!(bench.sent.concat().len(), 0);
    }
}

#[test]
fn a_capture_may_begin_at_any_byte() {
    let first = packets(&request(&read("MMXU1$MX$TotW")), 16);
    for start in 0..first.len() {
        let mut bench = Bench::new(true);
        bench.stage.gap(End::Client, &mut Turn::new(0, &mut Record::default()));
        bench.hear(End::Client, &first[start..]).hear(End::Client, &whole(&control()));
        assert_eq!(bench.denied(), [("mms.service_denied", 1)], "from byte {start}");
    }
}
