//! A small substation in network namespaces, and scenes that show what the appliances do there.

mod devices;
mod dnp3;
mod network;
mod process;
mod scenes;
mod stage;

use std::io::Write;

use anyhow::{Error, Result, anyhow, bail, ensure};
use baywall_common::{MILLISECOND, Nanos};

use self::scenes::SCENES;
use self::stage::Stage;
use crate::io::signals;

/// IEC 61850's allowance for a trip.
const BUDGET: Nanos = 4 * MILLISECOND;

const OPENING: &str = "\
Two baywall appliances guard a small substation, built in network namespaces:

    publisher --- [bay1] ===== link ===== [bay2] --- subscriber
    outstations                 |                         DNP3 master
                             intruder";

/// Plays every scene, and stops at the first that goes wrong. It leaves nothing behind.
pub fn play() -> Result<()> {
    signals::catch_stop()?;
    say(OPENING);
    let mut stage = Stage::build()?;
    for (number, scene) in (1..).zip(SCENES) {
        say(&format!("\n{number}. {}", scene.title));
        let outcome = (scene.play)(&mut stage);
        if signals::stopping() {
            bail!("interrupted");
        }
        outcome.map_err(|error| anyhow!("scene {number} failed: {error:#}{}", stage.logs()))?;
    }
    drop(stage);
    say("\nDone, and all removed. To try your own traffic: baywall replay CAPTURE");
    Ok(())
}

/// Prints what was measured, and fails the scene unless it is as `expected`.
fn check(expected: bool, measured: &str) -> Result<()> {
    say(&format!("   {}  {measured}", if expected { "ok" } else { "NO" }));
    ensure!(expected, "{measured}");
    Ok(())
}

/// A closed output must not end the demo before it has cleaned up, as `println!` would.
fn say(line: &str) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

fn warn(error: &Error) {
    let _ = writeln!(std::io::stderr(), "baywall: {error:#}");
}
