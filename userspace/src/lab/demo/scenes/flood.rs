//! One relay sends more events than the master's buffer holds. bay2 paces it, so that there is
//! still room for another relay's.

use anyhow::{Context, Result};

use super::Scene;
use crate::lab::demo::check;
use crate::lab::demo::dnp3::{self, Station, WHOLE};
use crate::lab::demo::network::{MASTER, Node, OUTSTATIONS};
use crate::lab::demo::stage::Stage;
use crate::wire::dnp3::app::{Apdu, CON, CONFIRM, UNS, UNSOLICITED_RESPONSE};

pub const SCENE: Scene = Scene { title: "A relay floods the master's event buffer", play };

const BUFFER: u64 = 20;
const FLOOD: u8 = 100;
const REAL: u8 = 3;

const ALLOWED: &str = "\
housekeeping = true
[[dnp3.allow]]
functions = ['unsolicited_response']
groups = [2]";

fn play(stage: &mut Stage) -> Result<()> {
    let links = OUTSTATIONS.map(|address| dnp3::rule(address, "inside", ALLOWED)).concat();
    let aggregator =
        format!("[[aggregator]]\nip = '{MASTER}'\nbuffer = {BUFFER}\ndrained_every = '5min'\n");
    stage.set([OUTSTATIONS.map(dnp3::bystander).concat(), links + &aggregator])?;
    let [mut from_noisy, mut noisy] = dnp3::connect(stage, OUTSTATIONS[0])?;
    let [mut from_quiet, mut quiet] = dnp3::connect(stage, OUTSTATIONS[1])?;

    noisy.send(&events(FLOOD))?;
    let mut taken = 0;
    let held = stage.wait_for("bay2 to pace the flood", |stage| {
        taken += take(&mut from_noisy)?;
        let sources =
            stage.status(Node::Bay2)?.conversations.context("no event sources")?.event_sources;
        let held: u64 = sources.iter().map(|source| source.held).sum();
        Ok((taken > 0 && taken + held == u64::from(FLOOD)).then_some(held))
    })?;
    check(
        taken < BUFFER,
        &format!("of its {FLOOD} events, the master got {taken}, and bay2 holds {held} for later"),
    )?;

    quiet.send(&events(REAL))?;
    let real = stage.wait_for("the other relay's events", |_| {
        Ok(Some(take(&mut from_quiet)?).filter(|count| *count > 0))
    })?;
    taken += take(&mut from_noisy)?;
    check(
        real == u64::from(REAL) && taken + real <= BUFFER,
        &format!(
            "{real} of another relay's {REAL} events came at once, and the buffer of {BUFFER} holds {}",
            taken + real
        ),
    )
}

/// An unsolicited response with `count` binary input events (g2v1).
fn events(count: u8) -> Vec<u8> {
    let header = [WHOLE | CON | UNS, UNSOLICITED_RESPONSE, 0, 0, 2, 1, 0x17, count];
    header.into_iter().chain((0..count).flat_map(|index| [index, 0x81])).collect()
}

/// Confirms the responses that have come, and counts their events.
fn take(master: &mut Station) -> Result<u64> {
    let mut count = 0;
    while let Some(fragment) = master.try_receive()? {
        let response = Apdu::parse(&fragment).ok().context("a malformed response")?;
        count += response
            .headers()
            .flatten()
            .map(|objects| objects.points().count() as u64)
            .sum::<u64>();
        master.send(&[WHOLE | UNS | response.sequence(), CONFIRM])?;
    }
    Ok(count)
}
