//! A master may set one output within limits, and read some inputs. bay1 holds it to that.

use anyhow::Result;

use super::Scene;
use crate::lab::demo::check;
use crate::lab::demo::dnp3::{self, WHOLE};
use crate::lab::demo::network::OUTSTATIONS;
use crate::lab::demo::stage::Stage;
use crate::wire::dnp3::app::{DIRECT_OPERATE, READ, RESPONSE};

pub const SCENE: Scene = Scene { title: "A DNP3 master is held to its own points", play };

const ALLOWED: &str = "\
[[dnp3.allow]]
functions = ['direct_operate']
groups = [41]
indexes = [3]
values = { min = 0, max = 500 }
[[dnp3.allow]]
functions = ['read']
groups = [60]
[[dnp3.allow]]
functions = ['response']
groups = [30]
indexes = ['0-1']";

const NOT_AUTHORISED: u8 = 9;

fn play(stage: &mut Stage) -> Result<()> {
    let address = OUTSTATIONS[0];
    stage.set([dnp3::rule(address, "outside", ALLOWED), dnp3::bystander(address)])?;
    let [mut master, mut outstation] = dnp3::connect(stage, address)?;

    let request = [&[WHOLE, DIRECT_OPERATE], &set_point(3, 400, 0)[..]].concat();
    master.send(&request)?;
    let heard = outstation.receive(stage)?;
    outstation.send(&response(0, &set_point(3, 400, 0)))?;
    let is_done = heard == request && master.receive(stage)? == response(0, &set_point(3, 400, 0));
    check(is_done, "set output 3 to 400: carried out")?;

    for (sequence, index, value) in [(1, 3, 900), (2, 4, 400)] {
        master.send(
            &[&[WHOLE | sequence, DIRECT_OPERATE], &set_point(index, value, 0)[..]].concat(),
        )?;
        check(
            master.receive(stage)?.ends_with(&set_point(index, value, NOT_AUTHORISED)),
            &format!("set output {index} to {value}: answered \"not authorised\" by bay1"),
        )?;
    }

    let class_0 = [WHOLE | 3, READ, 60, 1, 0x06];
    master.send(&class_0)?;
    let is_next = outstation.receive(stage)? == class_0;
    check(is_next, "the outstation heard neither, and the next poll came on the same connection")?;
    outstation.send(&response(3, &inputs(4)))?;
    let is_cut = master.receive(stage)? == response(3, &inputs(2));
    check(is_cut, "of its 4 analog inputs, the master got only the 2 that it may see")
}

/// A 16-bit analog output block (g41v2).
fn set_point(index: u8, value: i16, status: u8) -> Vec<u8> {
    let [low, high] = value.to_le_bytes();
    vec![41, 2, 0x17, 1, index, low, high, status]
}

/// The first `count` 16-bit analog inputs (g30v4).
fn inputs(count: u8) -> Vec<u8> {
    [30, 4, 0x00, 0, count - 1].into_iter().chain((0..count).flat_map(|n| [230 + n, 0])).collect()
}

fn response(sequence: u8, objects: &[u8]) -> Vec<u8> {
    [&[WHOLE | sequence, RESPONSE, 0, 0], objects].concat()
}
