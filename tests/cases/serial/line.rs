//! Two serial-only appliances, on ptys:
//!
//! ```text
//! master ┄ a.plain [a] a.secured ── b.secured [b] b.plain ┄ slave
//! ```

use std::fs;
use std::path::Path;
use std::process::Command;

use baywall_tests::{Folder, Process, Run, baywall, binary, eventually, eventually_eq, python};
use serde_json::Value;

pub struct Line {
    pub folder: Folder,
    cables: Process,
}

pub struct End {
    pub process: Process,
    policy: String,
    run_folder: String,
}

impl Line {
    pub fn new() -> Line {
        let folder = Folder::new();
        baywall(&["keygen", &folder.path("key")]).succeed();
        let mut line = Line { cables: peer("serial_cables.py", &[&folder.path("")]), folder };
        for name in ["master", "a.plain", "a.secured", "b.secured", "b.plain", "slave"] {
            line.order(&format!("plug {name}"));
        }
        line.order("join a.secured b.secured");
        line
    }

    /// Starts both ends with these keys in their `[[serial]]`, and waits until they are ready.
    pub fn start(&mut self, keys: &str) -> [End; 2] {
        let ends = ["a", "b"].map(|name| self.spawn(name, keys, Command::new(binary())));
        ends.iter().for_each(|end| end.await_ready(true));
        ends
    }

    pub fn spawn(&self, name: &str, keys: &str, mut command: Command) -> End {
        let (policy, run_folder) = (self.write_policy(name, keys), self.folder.path(""));
        let process = command.args(["run", &policy]).env("BAYWALL_RUN_DIR", &run_folder).start();
        End { process, policy, run_folder }
    }

    pub fn write_policy(&self, name: &str, keys: &str) -> String {
        let peer = if name == "a" { "b" } else { "a" };
        let text = format!(
            "version = 1\nname = '{name}'\n[[peer]]\nname = '{peer}'\nkey_file = 'key'\n\
             [[serial]]\nname = 'dam'\nplain = '{name}.plain'\nsecured = '{name}.secured'\n\
             peer = '{peer}'\n{keys}\n"
        );
        self.folder.write(&format!("{name}.toml"), text)
    }

    /// Cables the ptys `master` and `slave` to the appliances, and returns their paths.
    pub fn join_devices(&mut self) -> [String; 2] {
        self.order("join master a.plain");
        self.order("join slave b.plain");
        ["master", "slave"].map(|name| self.folder.path(name))
    }

    /// One of the commands of serial_cables.py.
    pub fn order(&mut self, command: &str) -> String {
        self.cables.ask(command)
    }

    pub fn write(&mut self, pty: &str, bytes: &[u8], gap_ms: f64) {
        let digits: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        self.order(&format!("write {pty} {digits} {gap_ms}"));
    }

    /// What a program writes to its pty, from the last call until `is_all`.
    #[track_caller]
    pub fn read_until(&mut self, pty: &str, is_all: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        let mut heard = Vec::new();
        eventually(&format!("{pty} has heard it all"), || {
            let digits = self.order(&format!("take {pty}"));
            let byte = |at: usize| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
            heard.extend((0..digits.len()).step_by(2).map(byte));
            is_all(&heard)
        });
        heard
    }

    /// Demands that a message from a's device is the next thing that b's hears.
    #[track_caller]
    pub fn cross(&mut self, message: &[u8], gap_ms: f64) {
        self.write("a.plain", message, gap_ms);
        assert_eq!(self.read_until("b.plain", |heard| heard.ends_with(message)), message);
    }

    /// With the secured cable parted: the frame that a makes of a message.
    #[track_caller]
    pub fn intercept(&mut self, message: &[u8]) -> Vec<u8> {
        self.order("take a.secured");
        self.write("a.plain", message, 0.0);
        self.read_until("a.secured", |frame| matches!(frame, [.., 0xc7, 0xaa, _, _, _, _]))
    }

    /// Hands the folder and its files to another user.
    pub fn give_to(&self, user: u32) {
        let folder = self.folder.path("");
        let files = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
        for path in files.chain([folder.into()]) {
            std::os::unix::fs::lchown(path, Some(user), Some(user)).unwrap();
        }
    }
}

impl End {
    pub fn ask_status(&self) -> Command {
        let mut command = baywall(&["status", &self.policy]);
        command.env("BAYWALL_RUN_DIR", &self.run_folder);
        command
    }

    pub fn status(&self) -> Value {
        self.ask_status().arg("--json").json()
    }

    #[track_caller]
    pub fn await_ready(&self, ready: bool) {
        eventually(&format!("ready is {ready}"), || {
            let status = self.ask_status().arg("--json").finish();
            status.code == Some(0) && status.json()["ready"] == ready
        });
    }

    #[track_caller]
    pub fn await_count(&self, pointer: &str, count: u64) {
        eventually_eq(pointer, Some(count), || self.status().pointer(pointer)?.as_u64());
    }
}

pub fn peer(script: &str, arguments: &[&str]) -> Process {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("peers").join(script);
    Command::new(python()).arg("-u").arg(script).args(arguments).start()
}
