//! Starting appliances, and asking how they are.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use serde_json::Value;

use crate::environment::{baywall, binary};
use crate::net::{Interface, Namespace, Switch};
use crate::process::{Finished, Process, Run};
use crate::tap::Tap;
use crate::wait::{eventually, eventually_eq};

const RUN_DIR: &str = "BAYWALL_RUN_DIR";

/// A place for an appliance: its namespace and ports, and what they are cabled to.
pub struct Bay {
    pub name: String,
    pub namespace: Namespace,
    /// The appliance's own interfaces: inside, then outside.
    pub ports: [Interface; 2],
    /// The host on the inside port.
    pub inside: Interface,
    /// The host or switch port on the outside port.
    pub outside: Interface,
    /// The name and key file of each `[[peer]]`.
    pub peers: Vec<(String, String)>,
    pub(crate) folder: PathBuf,
}

pub struct Pair {
    pub a: Bay,
    pub b: Bay,
    pub switch: Switch,
}

/// A `baywall run`. In a failing test, dropping it shows its status and log.
pub struct Appliance {
    pub process: Process,
    policy: String,
    folder: PathBuf,
}

impl Bay {
    /// Starts an appliance on [`Bay::write_policy`], and waits until it is ready.
    #[track_caller]
    pub fn start(&self, rules: &str) -> Appliance {
        let mut appliance = self.spawn(rules, &[]);
        appliance.await_ready();
        appliance
    }

    /// The same, through a command such as `setpriv`.
    #[track_caller]
    pub fn start_under(&self, wrapper: &str, rules: &str) -> Appliance {
        let (policy, mut words) = (self.write_policy(rules), wrapper.split_whitespace());
        let mut command = self.command(words.next().expect("a program"));
        let process = command.args(words).arg(binary()).args(["run", &policy]).start();
        let mut appliance = Appliance { process, policy, folder: self.folder.clone() };
        appliance.await_ready();
        appliance
    }

    /// Starts `baywall run` with `flags`, and does not wait.
    pub fn spawn(&self, rules: &str, flags: &[&str]) -> Appliance {
        self.spawn_file(&self.write_policy(rules), flags)
    }

    /// As [`Bay::spawn`], with a whole policy file of the test's own.
    pub fn spawn_file(&self, policy: &str, flags: &[&str]) -> Appliance {
        let process = self.command(binary()).args(["run", policy]).args(flags).start();
        Appliance { process, policy: policy.to_owned(), folder: self.folder.clone() }
    }

    /// Writes the bay's policy file, and returns its path. The version, name, ports and peers are
    /// filled in. `rules` may open with top-level keys, such as `ports.xdp = "generic"`.
    pub fn write_policy(&self, rules: &str) -> String {
        let (name, [inside, outside]) = (&self.name, self.ports.each_ref().map(|port| &port.name));
        let mut text = format!(
            "version = 1\nname = {name:?}\n\
             ports.inside = {inside:?}\nports.outside = {outside:?}\n{rules}\n"
        );
        for (peer, key_file) in &self.peers {
            text += &format!("[[peer]]\nname = {peer:?}\nkey_file = {key_file:?}\n");
        }
        let path = self.folder.join(format!("{name}.toml"));
        fs::write(&path, text).expect("the lab's folder is writable");
        path.display().to_string()
    }

    /// A command in the appliance's namespace, with the lab's own run folder.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = self.namespace.command(program);
        command.env(RUN_DIR, &self.folder);
        command
    }

    /// Taps on the inside and outside ends.
    pub fn taps(&self) -> (Tap, Tap) {
        (self.inside.tap(), self.outside.tap())
    }
}

impl Pair {
    /// Starts both appliances on the same rules, and waits until they have agreed keys.
    #[track_caller]
    pub fn start(&self, rules: &str) -> [Appliance; 2] {
        self.start_each(rules, rules)
    }

    #[track_caller]
    pub fn start_each(&self, a: &str, b: &str) -> [Appliance; 2] {
        let mut appliances = [self.a.spawn(a, &[]), self.b.spawn(b, &[])];
        // Either may have failed, and the other would then wait for it in vain.
        eventually("both are ready", || {
            appliances.each_mut().map(Appliance::is_ready) == [true; 2]
        });
        appliances
    }

    /// Taps on the hosts inside `a` and inside `b`.
    pub fn taps(&self) -> (Tap, Tap) {
        (self.a.inside.tap(), self.b.inside.tap())
    }
}

impl Appliance {
    #[track_caller]
    pub fn await_ready(&mut self) {
        eventually("the appliance is ready", || self.is_ready());
    }

    /// `baywall status` for this appliance, with no flags yet.
    pub fn status_command(&self) -> Command {
        let mut command = baywall(&["status", &self.policy]);
        command.env(RUN_DIR, &self.folder);
        command
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.status_command().arg("--json").json()
    }

    /// A counter of the status, by JSON pointer: `/classes/goose/allowed`. It must be there.
    #[track_caller]
    pub fn count(&self, pointer: &str) -> u64 {
        let status = self.status();
        let count = status.pointer(pointer).and_then(Value::as_u64);
        count.unwrap_or_else(|| panic!("no counter at {pointer} in {status:#}"))
    }

    #[track_caller]
    pub fn await_count(&self, pointer: &str, expected: u64) {
        eventually_eq(pointer, Some(expected), || self.status().pointer(pointer)?.as_u64());
    }

    /// The drops so far, by reason.
    #[track_caller]
    pub fn denied(&self) -> BTreeMap<String, u64> {
        serde_json::from_value(self.status()["denied"].take()).expect("`denied` holds counts")
    }

    /// Waits until the drops so far are these and no others. A reason given twice adds up.
    #[track_caller]
    pub fn await_denied(&self, expected: &[(&str, u64)]) {
        let mut totals = BTreeMap::new();
        for &(reason, count) in expected {
            *totals.entry(reason.to_owned()).or_default() += count;
        }
        eventually_eq("the drops", totals, || self.denied());
    }

    pub fn log(&self) -> String {
        self.process.log()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    #[track_caller]
    pub fn signal(&mut self, signal: i32) {
        self.process.signal(signal);
    }

    /// Sends SIGHUP, and waits until the new policy is in force.
    #[track_caller]
    pub fn reload(&mut self) {
        let before = self.count("/reloads");
        self.signal(libc::SIGHUP);
        self.await_count("/reloads", before + 1);
    }

    /// A field of `/proc/PID/task/TID/status`, such as `VmRSS`, with the ID and name of each thread.
    pub fn threads(&self, field: &str) -> Vec<(i32, String, String)> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.process.id())).expect("it runs");
        let read = |thread: fs::DirEntry| {
            let status = fs::read_to_string(thread.path().join("status")).ok()?;
            let value = |field: &str| {
                status.lines().find_map(|line| {
                    Some(line.strip_prefix(field)?.strip_prefix(':')?.trim().to_owned())
                })
            };
            Some((value("Pid")?.parse().ok()?, value("Name")?, value(field)?))
        };
        threads.flatten().filter_map(read).collect()
    }

    /// Stops it with SIGSTOP, and waits until every thread has stopped. SIGCONT resumes it.
    #[track_caller]
    pub fn freeze(&mut self) {
        self.signal(libc::SIGSTOP);
        eventually("every thread has stopped", || {
            let threads = fs::read_dir(format!("/proc/{}/task", self.process.id()));
            threads.expect("the process exists").flatten().all(|thread| {
                let status = fs::read_to_string(thread.path().join("status"));
                status.is_ok_and(|status| status.contains("State:\tT"))
            })
        });
    }

    /// Ends it with SIGTERM, and demands a clean exit.
    #[track_caller]
    pub fn stop(mut self) -> Finished {
        self.signal(libc::SIGTERM);
        self.process.wait().exited(0)
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn wait(mut self) -> Finished {
        self.process.wait()
    }

    fn is_ready(&mut self) -> bool {
        assert!(self.process.is_running(), "the appliance has ended");
        let status = self.status_command().arg("--json").finish();
        status.code == Some(0) && status.json()["ready"] == true
    }
}

impl Drop for Appliance {
    fn drop(&mut self) {
        // Nothing here may panic, since the test already has.
        if thread::panicking() && self.process.is_running() {
            let _ = crate::sys::kill(self.process.id(), libc::SIGCONT);
            let mut status = Command::new("timeout");
            status.arg("5").arg(binary()).args(["status", &self.policy]);
            if let Ok(status) = status.env(RUN_DIR, &self.folder).output() {
                let status = String::from_utf8_lossy(&status.stdout);
                eprintln!("--- status of {}\n{status}", self.policy);
            }
        }
    }
}
