//! A Modbus command crosses a serial line made of ptys, and an altered one never ends.
//!
//! ```text
//! master ── plain [bay2] secured ══ cable ══ secured [bay1] plain ── slave
//! ```

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use serialport::{SerialPort, TTYPort};

use super::Scene;
use crate::lab::demo::check;
use crate::lab::demo::dnp3::unless_idle;
use crate::lab::demo::network::Node;
use crate::lab::demo::stage::Stage;

pub const SCENE: Scene = Scene { title: "Modbus crosses a serial line, authenticated", play };

/// Slave 1, write single register 1: the values 3, 4 and 5, each with its LRC.
const COMMANDS: [&[u8]; 3] =
    [b":010600010003F5\r\n", b":010600010004F4\r\n", b":010600010005F3\r\n"];
/// The byte of a frame that the intruder changes, counting from 0.
const ALTERED: usize = 12;

/// Our end, and the end whose name the appliance opens.
struct Pty(TTYPort, TTYPort);

#[derive(Default)]
struct Cable {
    is_tampered: AtomicBool,
    is_cut: AtomicBool,
}

fn play(stage: &mut Stage) -> Result<()> {
    let [mut slave, mut one, mut master, mut other] =
        [Pty::new()?, Pty::new()?, Pty::new()?, Pty::new()?];
    let rules = [rule(&slave, &one), rule(&master, &other)];
    let cable = Cable::default();
    thread::scope(|scope| {
        let carrier = scope.spawn(|| cable.carry(&mut other, &mut one));
        let outcome = stage.set(rules).and_then(|()| act(stage, &cable, &mut master, &mut slave));
        cable.is_cut.store(true, Relaxed);
        carrier.join().expect("the cable does not panic").and(outcome)
    })
}

fn act(stage: &mut Stage, cable: &Cable, master: &mut Pty, slave: &mut Pty) -> Result<()> {
    let mut cross = |stage: &mut Stage, master: &mut Pty, command: &[u8]| {
        master.0.write_all(command)?;
        let mut heard = Vec::new();
        stage.wait_for("the command", |_| {
            heard.extend(slave.read()?);
            Ok(heard.ends_with(command).then_some(()))
        })?;
        anyhow::Ok(heard.iter().filter(|byte| **byte == b'\n').count())
    };
    check(cross(stage, master, COMMANDS[0])? == 1, "a command reached the slave unchanged")?;

    cable.is_tampered.store(true, Relaxed);
    let send = || master.0.write_all(COMMANDS[1]);
    stage.check_stopped(Node::Bay1, "one bit flipped on the line", "serial.bad_tag", send)?;
    let endings = cross(stage, master, COMMANDS[2])?;
    check(endings == 1, "the slave never got that command's ending, and the next one arrived")
}

fn rule(plain: &Pty, secured: &Pty) -> String {
    let [plain, secured] = [plain, secured].map(|pty| pty.1.name().unwrap_or_default());
    format!(
        "[[serial]]\nname = 'dam'\nplain = {plain:?}\nsecured = {secured:?}\n\
         line = '19200 8N1'\nprotocol = 'modbus-ascii'\n"
    )
}

impl Pty {
    fn new() -> Result<Pty> {
        let (mut ours, theirs) = TTYPort::pair()?;
        ours.set_timeout(Duration::from_millis(1))?;
        Ok(Pty(ours, theirs))
    }

    fn read(&mut self) -> Result<Vec<u8>> {
        let mut buffer = [0; 256];
        let length = unless_idle(self.0.read(&mut buffer))?.unwrap_or(0);
        Ok(buffer[..length].to_vec())
    }
}

impl Cable {
    /// Nothing is sent on an idle line, so the bytes after `is_tampered` is set are one frame's.
    fn carry(&self, master_side: &mut Pty, slave_side: &mut Pty) -> Result<()> {
        let mut place = 0;
        while !self.is_cut.load(Relaxed) {
            let mut bytes = master_side.read()?;
            for byte in bytes.iter_mut().filter(|_| self.is_tampered.load(Relaxed)) {
                *byte ^= u8::from(place == ALTERED);
                place += 1;
            }
            slave_side.0.write_all(&bytes)?;
            master_side.0.write_all(&slave_side.read()?)?;
        }
        Ok(())
    }
}
