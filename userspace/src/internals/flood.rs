//! Benchmarks and fuzz targets of the event limiter.

use baywall_common::{MILLISECOND, Nanos, SECOND};

use super::{Area, Benchmark, FuzzTarget, time};
use crate::flood::Limiter;
use crate::flood::model::fixture::{self, counters};
use crate::record::Record;
use crate::stage::{End, Turn};
use crate::wire::dnp3::app::{self, Apdu};

pub const AREA: Area = Area {
    benchmarks: &[Benchmark { name: "flood", run: limiter }],
    fuzz_targets: &[FuzzTarget { name: "flood_conversation", run: conversation, seeds }],
};

const BUFFER: usize = 4;

/// A response and its confirm, among 100 sources: within the share, and as a retry that is held.
fn limiter() -> Vec<String> {
    let cases = [("passed", 1, 1_000_000), ("passed", 100, 1_000_000), ("held", 100, 100)];
    let measure = |(name, events, buffer): (&str, u32, u32)| {
        let setup = fixture::setup(100, &format!("buffer = {buffer}\ndrained_every = '1ms'"));
        let mut stage = fixture::conversation(&mut Limiter::new(&setup), &setup, 0, false);
        let (mut record, mut now, mut sequence) = (Record::default(), 0, 0);
        let nanos = time(|| {
            if name == "passed" {
                (now, sequence) = (now + MILLISECOND, (sequence + 1) & app::SEQUENCE);
            }
            let mut turn = Turn::new(now, &mut record);
            let response =
                counters([0xf0 | sequence, app::UNSOLICITED_RESPONSE, 0, 0], 0, 0..events);
            for (from, bytes) in [(End::Server, response), (End::Client, vec![0xd0 | sequence, 0])]
            {
                stage.receive(from, fixture::fragment(0, from, bytes), &mut turn);
            }
            turn.sent
        });
        format!("a response of {events} events, {name}: {nanos:.0} ns")
    };
    cases.map(measure).into()
}

/// The input is fragments, each behind its length and a byte that says who sends it and when.
/// Whatever they are, the master gets readable responses, and no more new counter events than its
/// buffer holds.
fn conversation(mut input: &[u8]) {
    let setup = fixture::setup(1, &format!("buffer = {BUFFER}\ndrained_every = '10s'"));
    let mut stage = fixture::conversation(&mut Limiter::new(&setup), &setup, 0, false);
    let (mut record, mut now) = (Record::default(), 0);
    let (mut times, mut previous) = (Vec::<Nanos>::new(), Vec::new());
    while let Some((&[how, len], rest)) = input.split_first_chunk() {
        let bytes;
        (bytes, input) = rest.split_at(rest.len().min(len.into()));
        now += Nanos::from(how >> 1) * 100 * MILLISECOND;
        let mut turn = Turn::new(now, &mut record);
        if stage.deadline() <= now {
            stage.poll(&mut turn);
            assert!(stage.deadline() > now);
        }
        let from = End::BOTH[usize::from(how & 1)];
        stage.receive(from, fixture::fragment(0, from, bytes.into()), &mut turn);
        for (_, fragment) in turn.sent.iter().filter(|(to, _)| *to == End::Client) {
            let Ok(response @ Apdu { function: 129 | 130, .. }) = Apdu::parse(fragment.bytes())
            else {
                continue;
            };
            let headers = response.headers().map(|objects| objects.expect("a readable response"));
            let events = headers.filter(|it| it.group == 22).flat_map(|it| it.points()).count();
            // A piece that is sent again is the same bytes, which a master discards.
            if events > 0 && !(response.has(app::CON) && previous == fragment.bytes()) {
                times.extend(std::iter::repeat_n(now, events));
                previous = fragment.bytes().into();
            }
        }
    }
    assert!(times.windows(BUFFER + 1).all(|times| times[BUFFER] - times[0] > 10 * SECOND));
    stage.close(now, &mut record);
}

fn seeds() -> Vec<Vec<u8>> {
    let response = |control, function| counters([control, function, 0, 0], 0, 0..9);
    let read = vec![0xc1, app::READ, 60, 2, 6, 60, 1, 6];
    let timed = hex::decode("f28200003301070101020304050602031702018105000201060001010000041f");
    let scripts = [
        vec![(1, response(0xf0, 130)), (0, vec![0xd0, 0]), (0, read.clone()), (240, vec![0xd1, 0])],
        vec![(0, read), (1, response(0xa1, 129)), (0, vec![0xc1, 0]), (1, vec![0xc2, 129, 0, 0])],
        vec![(1, timed.unwrap_or_default()), (0, vec![0xd2, 0]), (241, response(0xd3, 130))],
    ];
    let step = |(how, bytes): (u8, Vec<u8>)| [vec![how, bytes.len() as u8], bytes].concat();
    scripts.map(|script| script.into_iter().flat_map(step).collect()).into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn mutated_conversations_keep_the_bound() {
        let (seeds, mut random) = (super::seeds(), fastrand::Rng::with_seed(4));
        for _ in 0..2000 {
            let mut input = [(); 4].map(|()| &seeds[random.usize(..seeds.len())][..]).concat();
            for _ in 0..random.usize(..8) {
                let at = random.usize(..input.len());
                input[at] ^= 1 << random.u8(..8);
            }
            super::conversation(&input);
        }
    }
}
