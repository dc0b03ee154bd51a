//! Benchmarks and fuzz targets of the DNP3 firewall.

use super::{Area, Benchmark, FuzzTarget, time};
use crate::dnp3::rig::{Rig, Sent, bytes, fragments, framed, header};
use crate::stage::End;
use crate::wire::dnp3::app::{self, Apdu};
use crate::wire::dnp3::link::{self, Header};
use crate::wire::dnp3::objects::{Headers, Point};

pub const AREA: Area = Area {
    benchmarks: &[Benchmark { name: "dnp3-rules", run: rule_cost }],
    fuzz_targets: &[
        FuzzTarget { name: "dnp3-objects", run: objects, seeds: fragment_seeds },
        FuzzTarget { name: "dnp3-fragment", run: fragment, seeds: fragment_seeds },
        FuzzTarget { name: "dnp3-stream", run: stream, seeds: stream_seeds },
    ],
};

/// Reads of anything, responses with analog inputs 0 to 3, and a select or operate of one relay.
const RULES: &str = "housekeeping = true\nconfirmed_link = true\nrequire_select = true\nallow = [\
    { functions = ['read'] }, { functions = [129, 130], groups = [1, 2, 30], indexes = ['0-3'] },\
    { functions = [3, 4, 5], groups = [12], indexes = [3] },\
    { functions = [5], groups = [41], indexes = [3], values = { min = 0, max = 500 } }]";

/// The whole stage, from bytes in to bytes out. Every rule is on the one link and has an index of
/// its own that touches no other, so that none merge; half also have their own value limits.
fn rule_cost() -> Vec<String> {
    let cost = |count: u16| {
        let rule = |n: u16| match n % 2 {
            0 => format!("{{ functions = [1, 129], groups = [30, 32], indexes = [{n}] }},"),
            _ => {
                format!("{{ functions = [5], groups = [41], indexes = [{n}], values.max = {n} }},")
            }
        };
        let mut rig = Rig::new(&format!("allow = [{}]", String::from_iter((0..count).map(rule))));
        let [even, odd] = [count - 2, count - 1].map(|index| hex::encode(index.to_le_bytes()));
        let event =
            |n: u16| format!("{}0107000000", hex::encode((n * (count / 10) / 2 * 2).to_le_bytes()));
        let cases = [
            (End::Client, format!("c001 1e01 01 {even}{even}")),
            (End::Client, format!("c005 2902 28 0100 {odd} 000000")),
            (
                End::Server,
                format!("c0810000 2001 28 0a00 {}", String::from_iter((0..10).map(event))),
            ),
        ];
        let [read, control, events] = cases.map(|(from, text)| {
            let wire = framed(header(from), &bytes(&text));
            assert_eq!(rig.send(from, &wire)[from.other() as usize], wire);
            time(|| rig.send(from, &wire))
        });
        format!(
            "{count:>6} rules: {read:.0} ns a read, {control:.0} ns a setpoint, {events:.0} ns for 10 events"
        )
    };
    [10, 100, 1_000, 10_000].map(cost).into()
}

/// Headers cover their fragment exactly, and a subset reads back as the points that were picked.
fn objects(input: &[u8]) {
    let Ok(apdu) = Apdu::parse(input) else { return };
    let Ok(headers) = apdu.headers().collect::<Result<Vec<_>, _>>() else { return };
    assert_eq!(Vec::from_iter(headers.iter().map(|objects| objects.bytes)).concat(), apdu.objects);
    for objects in headers {
        let keep = |point: &Point| point.index.is_none_or(|index| index % 3 != 1);
        let mut subset = Vec::new();
        objects.write_subset(&mut subset, keep);
        let read =
            Headers::new(apdu.function, &subset).flat_map(|it| it.expect("it parses").points());
        assert!(read.eq(objects.points().filter(keep)));
    }
}

/// One fragment, framed with right CRCs, from each end.
fn fragment(input: &[u8]) {
    let mut rig = Rig::new(RULES);
    for from in End::BOTH {
        check(&rig.send(from, &framed(header(from), input)));
    }
}

/// Pieces of a kind byte, a length byte and data: raw bytes, or a frame with right CRCs. The
/// outcome must not depend on how they are cut.
fn stream(input: &[u8]) {
    let run = |piece: usize| {
        let (mut rig, mut rest, mut all) = (Rig::new(RULES), input, Sent::default());
        while let [kind, len, tail @ ..] = rest {
            let data;
            (data, rest) = tail.split_at(usize::from(*len).min(tail.len()).min(link::MAX_DATA));
            let from = if kind & link::DIR == 0 { End::Server } else { End::Client };
            let mut wire = Vec::new();
            match kind & 0x0f {
                0x0e => wire.extend(data),
                _ => Header { control: *kind, ..header(from) }.write(data, &mut wire),
            }
            for part in wire.chunks(piece) {
                all.iter_mut().zip(rig.send(from, part)).for_each(|(all, sent)| all.extend(sent));
            }
        }
        (all, rig.record.tally.denied, rig.record.tally.fragments)
    };
    assert_eq!(run(300), run(7));
}

/// Nothing has passed that [`RULES`] do not allow.
fn check([to_master, to_outstation]: &Sent) {
    for fragment in [to_master, to_outstation].into_iter().flat_map(|stream| fragments(stream)) {
        if fragment[1] == app::READ {
            continue;
        }
        let apdu = Apdu::parse(&fragment).expect("it has a header");
        for objects in apdu.headers().map(|objects| objects.expect("it parses")) {
            let allowed = match (apdu.function, objects.group) {
                (_, 120) | (129 | 130, 51) | (20 | 21, 60) => continue,
                (129 | 130, 1 | 2 | 30) => 0..=3,
                // A refusal echoes the controls that were denied.
                (129, 12 | 41) => continue,
                (3..=5, 12) if objects.variation == 2 => continue,
                (3..=5, 12 | 41) => 3..=3,
                (2, 80) => 7..=7,
                other => panic!("{other:?} passed"),
            };
            assert!(
                objects.points().all(|point| point.index.is_some_and(|i| allowed.contains(&i)))
            );
        }
    }
}

fn fragment_seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "c001 3c0206 1e01 00 0005",
        "c103 0c01 28 0100 0300 0301640000006400000000",
        "c205 7803 0701 010000000100 2903 17 01 03 0000c84200 7809 5b01 0400 01020304",
        "c302 5001 00 070700",
        "e0810000 1e04 00 0205 0100020003000400 0101 00 000a ff07 00f2 000000 01026869",
        "f0820000 3301 0701 000000000000 0203 17 02 01810100 09810200 5801 5b01 0200 0107",
    ];
    seeds.map(bytes).into()
}

fn stream_seeds() -> Vec<Vec<u8>> {
    let seeds = ["c000 f304 40c0013c d303 810106 0000 0000", "c406 c0c0013c0106 8e03 056400 4900"];
    seeds.map(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fuzz_targets_hold_for_changed_seeds() {
        let mut rng = fastrand::Rng::with_seed(1);
        for target in AREA.fuzz_targets {
            for mut input in (target.seeds)().into_iter().cycle().take(500) {
                for _ in 0..rng.u8(0..4) {
                    let at = rng.usize(..input.len());
                    input[at] = if rng.bool() { rng.u8(..) } else { input[at] ^ 1 << rng.u8(0..8) };
                }
                (target.run)(&input);
            }
        }
    }
}
