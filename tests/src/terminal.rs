//! Running a program on a pseudo-terminal, through script(1).

use std::fs;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::process::{Process, Run};
use crate::wait::eventually;

/// A program whose standard output and error are a terminal. Dropping it ends the program.
pub struct Terminal {
    pub process: Process,
    transcript: NamedTempFile,
}

impl Terminal {
    pub fn start(command: &Command) -> Terminal {
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let words =
            words.map(|word| format!(" '{}'", word.to_string_lossy().replace('\'', r"'\''")));
        let line = format!("exec{}", words.collect::<String>());
        let transcript = NamedTempFile::new().expect("a temporary file");
        let mut script = Command::new("script");
        script.args(["--quiet", "--flush", "--return", "--command", &line]).arg(transcript.path());
        script.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let process = script.env("SHELL", "/bin/sh").env("TERM", "xterm").start();
        Terminal { process, transcript }
    }

    /// All that the program has written, escape codes included.
    pub fn shown(&self) -> String {
        let bytes = fs::read(self.transcript.path()).unwrap_or_default();
        // script's own first line quotes the command.
        String::from_utf8_lossy(&bytes).split_once('\n').unwrap_or_default().1.to_owned()
    }

    #[track_caller]
    pub fn await_shown(&self, text: &str) {
        eventually(&format!("the terminal shows {text:?}"), || self.shown().contains(text));
    }
}
